#include "board.h"

/* Semihosting, which Arm and RISC-V share. */
enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18 };
enum { FOR_READING = 1, FOR_WRITING = 5, FINISHED = 0x20026, FAILED = 0x20023 };

extern uint32_t data_image[], data_start[], data_end[], bss_end[];
int main(void);
void start(void);

static uintptr_t input, output;

#ifdef __riscv

static uintptr_t host(uintptr_t request, uintptr_t argument)
{
    register uintptr_t a0 __asm__("a0") = request, a1 __asm__("a1") = argument;
    __asm__ volatile(".balign 16\n .option push\n .option norvc\n"
                     "slli x0, x0, 31\n ebreak\n srai x0, x0, 7\n .option pop"
                     : "+r"(a0) : "r"(a1) : "memory");
    return a0;
}

uint32_t board_instructions(void)
{
    static uint32_t before;
    uint32_t now;
    __asm__ volatile(".insn i 0x73, 2, %0, x0, -1278" : "=r"(now)); /* Reads minstret. */
    const uint32_t passed = now - before;
    before = now;
    return passed;
}

static void prepare_processor(void) {}

__asm__(".pushsection .vectors, \"ax\"\n la sp, stack_top\n j start\n .popsection");

#else

#define CPACR (*(volatile uint32_t *)0xE000ED88)
#define SYSTICK ((volatile uint32_t *)0xE000E010)
#define SYSTICK_MAX 0xFFFFFFu

static uintptr_t host(uintptr_t request, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = request, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

uint32_t board_instructions(void)
{
    static uint32_t before;
    const uint32_t now = SYSTICK[2], ticks = (before - now) & SYSTICK_MAX;
    before = now;
    return ticks * (2000 / MEGAHERTZ) / 2; /* An instruction takes a nanosecond. */
}

static void prepare_processor(void)
{
#ifdef __ARM_FP
    CPACR |= 0xFu << 20; /* The floating-point unit is off until this. */
    __asm__ volatile("dsb\n isb");
#endif
    SYSTICK[1] = SYSTICK_MAX;
    SYSTICK[2] = 0;
    SYSTICK[0] = 5; /* On, from the processor's clock, without an interrupt. */
}

static void fault(void)
{
    host(EXIT, FAILED);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {start, fault, fault}};

#endif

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

void start(void)
{
    prepare_processor();
    for (volatile uint32_t *word = data_start; word < bss_end; ++word) {
        *word = word < data_end ? data_image[word - data_start] : 0;
    }
    input = on_file(OPEN, (uintptr_t)"input.bin", FOR_READING, sizeof "input.bin" - 1);
    output = on_file(OPEN, (uintptr_t)"output.bin", FOR_WRITING, sizeof "output.bin" - 1);
    host(EXIT, main() == 0 ? FINISHED : FAILED);
}
