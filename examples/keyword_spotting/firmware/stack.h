/* Measures the stack by painting it, and seeing later how much of the paint is left. */

#include "board.h"

#define UNTOUCHED 0xA5A5A5A5u

/* Returns the caller's stack pointer. */
static inline __attribute__((always_inline)) volatile uint32_t *stack_paint(void)
{
    volatile uint32_t *top;
#ifdef __riscv
    __asm__ volatile("mv %0, sp" : "=r"(top));
#else
    __asm__ volatile("mov %0, sp" : "=r"(top));
#endif
    for (volatile uint32_t *word = stack_limit; word < top; ++word) {
        *word = UNTOUCHED;
    }
    return top;
}

static inline __attribute__((always_inline)) uint32_t stack_bytes_below(volatile uint32_t *top)
{
    volatile uint32_t *word = stack_limit;
    while (word < top && *word == UNTOUCHED) {
        ++word;
    }
    return (uint32_t)(top - word) * sizeof *word;
}
