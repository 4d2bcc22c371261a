/* What both passes share: their arguments, tiles of LANES sequences, and threads.

   `step.h` gives the counts of FRAMES, HELD, STATES and WEIGHTS, which are the first arrays of a
   call, and `sizes`, which holds the size of each for one sequence and step. */
#define _DEFAULT_SOURCE
#include <pthread.h>
#include <stdlib.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "array.h"
#include "lanes.h"
#include "products.h"
#include "step.h"

enum { FIRST_STATE = FRAMES + HELD, FIRST_WEIGHT = FIRST_STATE + STATES };
enum { GIVEN = FIRST_WEIGHT + WEIGHTS };

typedef struct {
    int64_t batch, steps;
    const array *arrays;
    float *packed;
} call;

/* LANES sequences from `first` on. Lanes past the end of the batch repeat its last sequence. */
typedef struct {
    int64_t first;
    int count;
} tile;

/* A shard is a run of tiles with scratch of its own. A thread takes whichever is next, so a slow
   core holds up little, and yet no sum depends on the timing. */
typedef struct {
    const call *call;
    void (*run)(const call *, tile, void *);
    char *scratch;
    size_t stride;
    int64_t count, taken;
} shards;

/* To add up a shard's gradients takes as long as a few steps. */
enum { SHARDS_A_THREAD = 4, STEPS_A_SHARD = 128 };

static int64_t tile_count(const call *c) { return (c->batch + LANES - 1) / LANES; }

/* A slot holds the states before a step, and what else the backward pass needs of it. If there
   would be too many, the record has one for every few steps, which the backward pass replays. */
static int64_t steps_a_slot(const call *c) { return 1 + tile_count(c) * c->steps / MOST_SLOTS; }

static int64_t tile_record_size(const call *c) { return (c->steps / steps_a_slot(c) + 1) * SLOT; }

static lanes *record_of(const call *c, const array *record, tile t)
{
    return (lanes *)record->data + t.first / LANES * tile_record_size(c);
}

/* Whether `count` arrays have the sizes of the given ones from `first` on. */
static int fits(const call *c, const array *arrays, int first, int count)
{
    for (int i = first; i < first + count; ++i) {
        const int64_t copies = i < FRAMES ? c->batch * c->steps : i < FIRST_WEIGHT ? c->batch : 1;
        if (arrays[i - first].size != copies * sizes[i]) return 0;
    }
    return 1;
}

/* Reads one step of an array of (batch, steps, size). */
static void gather(lanes *to, const float *from, int64_t steps, int64_t step, int size, tile t)
{
    const float *rows[LANES];
    EACH(l, LANES) rows[l] = from + ((t.first + least(l, t.count - 1)) * steps + step) * size;
    if (size < LANES || LANES == 1) {
        EACH(l, LANES) EACH(i, size) LANE(to[i], l) = rows[l][i];
        return;
    }
    for (int next = 0; next < size; next += LANES) {
        const int i = least(next, size - LANES);
        lanes block[LANES];
        UNROLLED(l, LANES) block[l] = *(const lanes *)(rows[l] + i);
        transpose(block);
        UNROLLED(l, LANES) to[i + l] = block[l];
    }
}

static void scatter(float *to, const lanes *from, int64_t steps, int64_t step, int size, tile t)
{
    to += (t.first * steps + step) * size;
    if (size < LANES || LANES == 1) {
        EACH(l, t.count) EACH(i, size) to[l * steps * size + i] = LANE(from[i], l);
        return;
    }
    for (int next = 0; next < size; next += LANES) {
        const int i = least(next, size - LANES);
        lanes block[LANES];
        UNROLLED(l, LANES) block[l] = from[i + l];
        transpose(block);
        UNROLLED(l, LANES) if (l < t.count) *(lanes *)(to + l * steps * size + i) = block[l];
    }
}

/* Puts arrays that have the sizes of the given ones from `first` on side by side. */
static void gather_all(lanes *to, const array *arrays, int first, int count, int64_t steps,
                       int64_t step, tile t)
{
    for (int i = 0; i < count; to += sizes[first + i++]) {
        gather(to, arrays[i].data, steps, step, sizes[first + i], t);
    }
}

static void scatter_states(const array *arrays, const lanes *from, tile t)
{
    for (int i = 0; i < STATES; from += sizes[FIRST_STATE + i++]) {
        scatter(arrays[i].data, from, 1, 0, sizes[FIRST_STATE + i], t);
    }
}

/* A vanishing gradient passes through denormal numbers, which are many times slower. */
#if defined(__SSE2__)
#define FLUSH_DENORMALS 0x8040
static uint64_t float_mode(void) { return __builtin_ia32_stmxcsr(); }
static void set_float_mode(uint64_t mode) { __builtin_ia32_ldmxcsr(mode); }
#elif defined(__aarch64__)
#define FLUSH_DENORMALS (1 << 24)
static uint64_t float_mode(void)
{
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
static void set_float_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
#else
#define FLUSH_DENORMALS 0
static uint64_t float_mode(void) { return 0; }
static void set_float_mode(uint64_t mode) {}
#endif

static void *run_shards(void *argument)
{
    shards *const s = argument;
    const uint64_t mode = float_mode();
    const int64_t tiles = tile_count(s->call);
    set_float_mode(mode | FLUSH_DENORMALS);
    for (int64_t i; (i = __atomic_fetch_add(&s->taken, 1, __ATOMIC_RELAXED)) < s->count;) {
        void *const scratch = memset(s->scratch + i * s->stride, 0, s->stride);
        for (int64_t t = tiles * i / s->count; t < tiles * (i + 1) / s->count; ++t) {
            const int64_t left = s->call->batch - t * LANES;
            s->run(s->call, (tile){t * LANES, left < LANES ? left : LANES}, scratch);
        }
    }
    set_float_mode(mode);
    return NULL;
}

static int64_t fewer(int64_t a, int64_t b) { return a < b ? a : b; }

/* Runs every tile, and then gives `finish` each shard's scratch, which starts as zeros. */
static const char *run_tiles(call *c, int64_t threads, size_t scratch_bytes,
                             void (*run)(const call *, tile, void *),
                             void (*finish)(const call *, const void *))
{
    const int64_t tiles = tile_count(c), steps = tiles * c->steps;
    threads = fewer(threads, fewer(tiles, 1 + steps / STEPS_A_THREAD));
    if (threads == 0) return NULL;
    const int64_t each = fewer(tiles, steps / STEPS_A_SHARD) / threads;
    shards s = {c, run, .stride = (scratch_bytes + 127) / 128 * 128};
    s.count = threads * (threads > 1 && each ? fewer(each, SHARDS_A_THREAD) : 1);
    char *const memory = malloc(127 + s.count * s.stride + sizeof(float) * PACKED);
    if (!memory) return "There is not enough memory for the native engine.";
    s.scratch = memory + -(uintptr_t)memory % 128;
    c->packed = (float *)(s.scratch + s.count * s.stride);
    pack_weights(c->packed, c->arrays + FIRST_WEIGHT);

    pthread_t others[threads];
    int started = 0;
    EACH(i, threads - 1) started += !pthread_create(&others[started], NULL, run_shards, &s);
    run_shards(&s);
    EACH(i, started) pthread_join(others[i], NULL);
    if (finish) EACH(i, s.count) finish(c, s.scratch + i * s.stride);
    free(memory);
    return NULL;
}

/* Memory that is new to the process costs a fault for each page, so ask for large ones. */
static void will_fill(const array *result)
{
#ifdef MADV_HUGEPAGE
    const uintptr_t page = 2 << 20, start = ((uintptr_t)result->data + page - 1) / page * page;
    const uintptr_t end = (uintptr_t)(result->data + result->size) / page * page;
    if (start < end) madvise((void *)start, end - start, MADV_HUGEPAGE);
#endif
}

static const char *const MISFIT =
    "The sequences, the mask and the initial states differ in batch size, length or width.";
