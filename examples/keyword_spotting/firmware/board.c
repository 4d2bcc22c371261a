#include "board.h"

#include <string.h>

#define CPACR (*(volatile uint32_t *)0xE000ED88)
#define SYSTICK ((volatile uint32_t *)0xE000E010)
#define SYSTICK_MAX 0xFFFFFFu
#define INSTRUCTIONS_A_TICK 40 /* A clock of 25 MHz, and an instruction each nanosecond. */

/* Arm's semihosting. */
enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18 };
enum { FOR_READING = 1, FOR_WRITING = 5, FINISHED = 0x20026, FAILED = 0x20023 };

extern uint32_t stack_top[], data_image[], data_start[], data_end[], bss_start[], bss_end[];
int main(void);

static uintptr_t input, output;

static uintptr_t host(uintptr_t request, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = request, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uintptr_t on_file(uintptr_t request, uintptr_t first, uintptr_t second, uintptr_t third)
{
    const uintptr_t arguments[] = {first, second, third};
    return host(request, (uintptr_t)arguments);
}

int board_read(void *buffer, int bytes)
{
    return bytes - (int)on_file(READ, input, (uintptr_t)buffer, (uintptr_t)bytes);
}

void board_write(const void *buffer, int bytes)
{
    on_file(WRITE, output, (uintptr_t)buffer, (uintptr_t)bytes);
}

uint32_t board_instructions(void)
{
    return (SYSTICK_MAX - SYSTICK[2]) * INSTRUCTIONS_A_TICK;
}

static void reset(void)
{
    CPACR |= 0xFu << 20; /* The floating-point unit is off until this. */
    __asm__ volatile("dsb\n isb");
    memcpy(data_start, data_image, (uintptr_t)data_end - (uintptr_t)data_start);
    memset(bss_start, 0, (uintptr_t)bss_end - (uintptr_t)bss_start);
    SYSTICK[1] = SYSTICK_MAX;
    SYSTICK[2] = 0;
    SYSTICK[0] = 5; /* On, from the processor's clock, without an interrupt. */
    input = on_file(OPEN, (uintptr_t)"input.bin", FOR_READING, strlen("input.bin"));
    output = on_file(OPEN, (uintptr_t)"output.bin", FOR_WRITING, strlen("output.bin"));
    host(EXIT, main() == 0 ? FINISHED : FAILED);
}

static void fault(void)
{
    host(EXIT, FAILED);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
