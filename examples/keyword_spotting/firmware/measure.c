/* Runs one sequence, and writes the instructions and the stack that it took, then its outputs. */

#include "board.h"
#include "model.h"

#define UNTOUCHED 0xA5A5A5A5u

static FRAME_TYPE frames[STEPS * MODEL_INPUTS];
static float outputs[ROWS * MODEL_OUTPUTS];

int main(void)
{
    volatile uint32_t *top, *word;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    board_read(frames, sizeof frames);
    for (word = stack_limit; word < top; ++word) {
        *word = UNTOUCHED;
    }

    const uint32_t start = board_instructions();
#ifndef WITHOUT_MODEL
    model_run(frames, STEPS, outputs);
#endif
    const uint32_t instructions = board_instructions() - start;

    for (word = stack_limit; word < top && *word == UNTOUCHED; ++word) {
    }
    const uint32_t costs[] = {instructions, (uint32_t)(top - word) * sizeof *word};
    board_write(costs, sizeof costs);
    board_write(outputs, sizeof outputs);
    return 0;
}
