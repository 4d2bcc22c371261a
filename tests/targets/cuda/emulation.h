/* What a kernel needs in order to run on a CPU: a real thread for each of a block's, and barriers. */
#include <math.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)

struct index { unsigned x; };
static thread_local struct index threadIdx, blockIdx;
static struct index gridDim;
static float *shared;
static pthread_barrier_t block_barrier, warp_barriers[32];

static void __syncthreads() { pthread_barrier_wait(&block_barrier); }

#ifdef UNROUNDED /* So that a test can tell a small mistake from TF32's rounding. */
#define ROUNDING 1.0f
static float cut(float value) { return value; }
#else
static float cut(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, 4);
    bits &= 0xffffe000;
    memcpy(&value, &bits, 4);
    return value;
}
#endif

/* mma.m16n8k8, with the fragments that the PTX manual gives for TF32. */
static __attribute__((noinline)) void add_tile(float *c, float a0, float a1, float a2, float a3,
                                               float b0, float b1)
{
    static struct { float a[16][8], b[8][8]; } tiles[32][2];
    static thread_local int turn;
    const int warp = threadIdx.x / 32, group = threadIdx.x % 32 / 4, place = threadIdx.x % 4;
    auto &[a, b] = tiles[warp][turn ^= 1];
    a[group][place] = a0, a[group + 8][place] = a1;
    a[group][place + 4] = a2, a[group + 8][place + 4] = a3;
    b[place][group] = b0, b[place + 4][group] = b1;
    pthread_barrier_wait(&warp_barriers[warp]);
    for (int i = 0; i < 4; ++i) {
        for (int k = 0; k < 8; ++k) c[i] += cut(a[group + i / 2 * 8][k]) * cut(b[k][2 * place + i % 2]);
    }
}

#include "kernel.cu"

static call arguments;
static size_t shared_size;

static void *run_thread(void *number)
{
    threadIdx.x = (uintptr_t)number;
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
        if (shared_size) {
            __syncthreads();
            if (threadIdx.x == 0) memset(shared, 0xff, shared_size); /* NaN */
            __syncthreads();
        }
        run(arguments);
    }
    return NULL;
}

extern "C" void launch(int blocks, int shared_bytes, const call *c)
{
    pthread_t threads[THREADS];
    arguments = *c, gridDim.x = blocks, shared = (float *)malloc(shared_size = shared_bytes);
    pthread_barrier_init(&block_barrier, NULL, THREADS);
    for (auto &barrier : warp_barriers) pthread_barrier_init(&barrier, NULL, 32);
    for (uintptr_t i = 0; i < THREADS; ++i) pthread_create(&threads[i], NULL, run_thread, (void *)i);
    for (auto thread : threads) pthread_join(thread, NULL);
    free(shared);
}

#ifdef ALONE /* ThreadSanitizer needs a program of its own. The numbers do not matter to it. */
int main()
{
    call c = {.sequences = 2, .steps = 3};
    for (auto &each : c.arrays) each = {(float *)calloc(1 << 17, sizeof(float)), 1 << 16};
    launch(1, 1 << 16, &c);
}
#endif
