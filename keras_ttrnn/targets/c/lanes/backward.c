/* The backward pass. A gradient of the sequence or the frames is left out if its size is 0. */
#include "batch.h"

enum { RECORD = GIVEN, D_FINALS, D_SEQUENCE = D_FINALS + STATES };
enum { D_FRAMES = D_SEQUENCE + 1, D_STATES, D_WEIGHTS = D_STATES + STATES };

typedef struct {
    lanes sums[SUMS], inputs[INPUTS], d_frame[FRAME], d_states[2][STATE], work[WORK];
    lanes replayed[];
} scratch;

/* A lane that holds no sequence must add nothing to the weights' gradients. */
static void add_real_lanes(lanes *to, const lanes *from, int size, tile t)
{
    lanes numbers;
    EACH(l, LANES) LANE(numbers, l) = l;
    EACH(i, size) to[i] += if_less_of(numbers, splat(t.count), from[i], splat(0));
}

/* Fills the slots of the steps from `first` to `last`, given that of the first. */
static void replay(const call *c, tile t, scratch *s, const lanes *start, int64_t first,
                   int64_t last)
{
    lanes *slot = memcpy(s->replayed, start, sizeof(lanes) * STATE);
    for (int64_t step = first; step <= last; ++step, slot += SLOT) {
        gather_all(s->inputs, c->arrays, 0, FRAMES, c->steps, step, t);
        forward_step(c->arrays + FIRST_WEIGHT, c->packed, s->inputs, slot, s->work, slot + SLOT);
    }
}

static void run_tile(const call *c, tile t, void *memory)
{
    scratch *const s = memory;
    const array *const a = c->arrays, *const weights = a + FIRST_WEIGHT;
    const int64_t every = steps_a_slot(c);
    lanes *d_after = s->d_states[0], *d_before = s->d_states[1];
    gather_all(s->inputs + FRAME, a + FRAMES, FRAMES, HELD, 1, 0, t);
    gather_all(d_before, a + D_FINALS, FIRST_STATE, STATES, 1, 0, t);
    memset(d_after, 0, sizeof s->d_states[0]);
    add_real_lanes(d_after, d_before, STATE, t);
    for (int64_t step = c->steps - 1; step >= 0; --step) {
        lanes *slot = record_of(c, a + RECORD, t) + step / every * SLOT;
        if (every > 1) {
            const int64_t place = step % every;
            const int is_last = step == c->steps - 1 || place == every - 1;
            if (is_last) replay(c, t, s, slot, step - place, step);
            slot = s->replayed + place * SLOT;
        }
        gather_all(s->inputs, a, 0, FRAMES, c->steps, step, t);
        if (a[D_SEQUENCE].size) {
            gather(d_before, a[D_SEQUENCE].data, c->steps, step, sizes[FIRST_STATE], t);
            add_real_lanes(d_after, d_before, sizes[FIRST_STATE], t);
        }
        (a[D_FRAMES].size ? backward_step_to_frame : backward_step)(
            weights, c->packed, s->inputs, slot, s->work, d_after, d_before, s->d_frame, s->sums);
        if (a[D_FRAMES].size) scatter(a[D_FRAMES].data, s->d_frame, c->steps, step, sizes[0], t);
        lanes *const spent = d_after;
        d_after = d_before;
        d_before = spent;
    }
    scatter_states(a + D_STATES, d_after, t);
}

static void finish(const call *c, const void *memory)
{
    add_sums(c->arrays + D_WEIGHTS, ((const scratch *)memory)->sums);
}

const char *run(int64_t batch, int64_t steps, int64_t threads, const array *arrays)
{
    call c = {batch, steps, arrays};
    const int64_t d_outputs = arrays[D_SEQUENCE].size;
    const int is_whole = fits(&c, arrays, 0, GIVEN)
        && arrays[RECORD].size == tile_count(&c) * tile_record_size(&c) * LANES
        && fits(&c, arrays + D_FINALS, FIRST_STATE, STATES)
        && (d_outputs == 0 || d_outputs == batch * steps * sizes[FIRST_STATE]);
    if (!is_whole) return MISFIT;
    EACH(i, WEIGHTS) memset(arrays[D_WEIGHTS + i].data, 0, sizeof(float) * sizes[FIRST_WEIGHT + i]);
    will_fill(arrays + D_FRAMES);
    const int64_t every = steps_a_slot(&c), replayed = every > 1 ? (every + 1) * SLOT : 0;
    return run_tiles(&c, threads, sizeof(scratch) + sizeof(lanes) * replayed, run_tile, finish);
}
