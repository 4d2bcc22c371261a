/* QEMU's boards. Files on the host stand in for a microphone and a display. */

#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

/* Reads on in input.bin, and returns the number of bytes that there were. */
int board_read(void *buffer, int bytes);

/* Appends to output.bin. */
void board_write(const void *buffer, int bytes);

/* Returns the instructions since the last call, if QEMU runs with -icount shift=0. There must be
 * fewer than 600 million. */
uint32_t board_instructions(void);

/* The stack lies between these. */
extern uint32_t stack_limit[], stack_top[];

#endif
