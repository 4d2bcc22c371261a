/* Runs one sequence, and writes the instructions and the stack that it took, then its outputs.
 * With SAMPLES, the input is so many samples, and the front end makes the frames. */

#include "model.h"
#include "stack.h"

static FRAME frames[STEPS * MODEL_INPUTS];
static NUMBER outputs[ROWS * MODEL_OUTPUTS];

#if defined(SAMPLES) && !defined(WITHOUT_MODEL)
/* On a stream, the model's state is in use while the front end runs. */
static __attribute__((noinline)) void make_frames(const int16_t *samples)
{
#ifdef STREAMS
    model_state state;
    __asm__ volatile("" : : "r"(&state) : "memory");
#endif
    model_log_mels(samples, SAMPLES, frames);
    __asm__ volatile(""); /* No tail call. */
}
#endif

int main(void)
{
#ifdef SAMPLES
    static int16_t samples[SAMPLES];
    board_read(samples, sizeof samples);
#endif
    board_read(frames, sizeof frames);
    volatile uint32_t *const top = stack_paint();
    board_instructions();
#if defined(SAMPLES) && !defined(WITHOUT_MODEL)
    make_frames(samples);
#endif
    const uint32_t of_front_end = board_instructions();
#ifndef WITHOUT_MODEL
    model_run(frames, STEPS, outputs);
#endif
    const uint32_t instructions = board_instructions();
    const uint32_t costs[] = {instructions, of_front_end, stack_bytes_below(top)};
    board_write(costs, sizeof costs);
    board_write(outputs, sizeof outputs);
    return 0;
}
