/* The forward pass. The sequence of outputs and the record are left out if their size is 0. */
#include "batch.h"

enum { FINALS = GIVEN, SEQUENCE = FINALS + STATES, RECORD };

typedef struct {
    lanes inputs[INPUTS], slots[2][SLOT], work[WORK];
} scratch;

static void run_tile(const call *c, tile t, void *memory)
{
    scratch *const s = memory;
    const array *const a = c->arrays;
    const int64_t every = steps_a_slot(c);
    lanes *const record = a[RECORD].size ? record_of(c, a + RECORD, t) : NULL;
    lanes *slot = record ? record : s->slots[0];
    gather_all(s->inputs + FRAME, a + FRAMES, FRAMES, HELD, 1, 0, t);
    gather_all(slot, a + FIRST_STATE, FIRST_STATE, STATES, 1, 0, t);
    for (int64_t step = 0; step < c->steps; ++step) {
        const int is_kept = record && (step + 1) % every == 0;
        lanes *const next = is_kept ? record + (step + 1) / every * SLOT : s->slots[(step + 1) % 2];
        gather_all(s->inputs, a, 0, FRAMES, c->steps, step, t);
        forward_step(a + FIRST_WEIGHT, c->packed, s->inputs, slot, s->work, next);
        slot = next;
        if (a[SEQUENCE].size) {
            scatter(a[SEQUENCE].data, slot, c->steps, step, sizes[FIRST_STATE], t);
        }
    }
    scatter_states(a + FINALS, slot, t);
}

const char *run(int64_t batch, int64_t steps, int64_t threads, const array *arrays)
{
    call c = {batch, steps, arrays};
    if (!fits(&c, arrays, 0, GIVEN)) return MISFIT;
    will_fill(arrays + RECORD), will_fill(arrays + SEQUENCE);
    return run_tiles(&c, threads, sizeof(scratch), run_tile, NULL);
}
