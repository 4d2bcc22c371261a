/* QEMU's mps2-an386, a Cortex-M4. Files on the host stand in for a microphone and a display. */

#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

/* Reads on in input.bin, and returns the number of bytes that there were. */
int board_read(void *buffer, int bytes);

/* Appends to output.bin. */
void board_write(const void *buffer, int bytes);

/* Counts instructions, if QEMU runs with -icount shift=0. It wraps after 671 million. */
uint32_t board_instructions(void);

/* The lowest address of the stack. */
extern uint32_t stack_limit[];

#endif
