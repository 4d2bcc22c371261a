/* What the kernels share. Their source defines THREADS and ARRAYS first. */

/* An array that the caller omits has null data: it reads as zeros, and is not written. */
struct array {
    float *data;
    long long stride; /* From one sequence to the next. */
};

struct call {
    array arrays[ARRAYS];
    long long sequences, steps;
};

#ifndef ROUNDING
#define ROUNDING 1.000352f
#endif

#define INLINE static __device__ __forceinline__
#define SLOTS(size) ((size + THREADS - 1) / THREADS)
#define UNROLLED(i, count) _Pragma("unroll") for (int i = 0; i < count; ++i)

/* Number `q * THREADS + thread` of a node is `node[q]`. A scalar is in every thread. */
#define OWNS(q, size) ((q + 1) * THREADS <= size || q * THREADS + (int)threadIdx.x < size)
#define EACH(q, size) UNROLLED(q, SLOTS(size)) if (size == 1 || OWNS(q, size))

#ifdef __CUDA_ARCH__
extern __shared__ float shared[];
#endif

#if __CUDA_ARCH__ >= 800
INLINE void add_tile(float *c, float a0, float a1, float a2, float a3, float b0, float b1)
{
    asm("mma.sync.aligned.m16n8k8.row.col.f32.tf32.tf32.f32 "
        "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
        : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
        : "r"(__float_as_uint(a0)), "r"(__float_as_uint(a1)), "r"(__float_as_uint(a2)),
          "r"(__float_as_uint(a3)), "r"(__float_as_uint(b0)), "r"(__float_as_uint(b1)));
}
#endif

INLINE void add_tile(float *c, float a0, float a1, float b0, float b1)
{
    c[0] += a0 * b0, c[1] += a0 * b1, c[2] += a1 * b0, c[3] += a1 * b1;
}

/* Tensor cores drop a number's last 13 bits, which shrinks it by 0.035% on average. Scaling it up
   first removes that bias as well as the rounding instruction does, at a quarter of the cost. */
INLINE float rounded(float value) { return value * ROUNDING; }

/* A thread's place in a sequence of an array. */
struct cursor {
    float *place;
    bool exists;
};

INLINE cursor cursor_of(array a, long long sequence, long long start)
{
    return {a.data + sequence * a.stride + start + threadIdx.x, a.data != nullptr};
}

template <int size> INLINE void load(float *node, cursor from, int start)
{
    const float *const place = from.place + start - (size == 1 ? (int)threadIdx.x : 0);
    EACH(q, size) if (from.exists) node[q] = place[q * THREADS];
}

template <int size> INLINE void store(const float *node, cursor to, int start)
{
    UNROLLED(q, SLOTS(size)) if (to.exists && OWNS(q, size)) to.place[start + q * THREADS] = node[q];
}

/* Number `i` of a weight's gradient, from the parts that lie at `starts` in each block's sums. */
template <int... starts> INLINE void add_up(const call &c, float *gradient, int i)
{
    const array sums = c.arrays[ARRAYS - 1];
    const int blocks = c.sequences, adds_to_earlier = c.steps; /* This kernel's use of the two. */
    float total = adds_to_earlier ? gradient[i] : 0.0f;
    _Pragma("unroll 16") for (int block = 0; block < blocks; ++block) {
        total += (sums.data[block * sums.stride + starts + i] + ...);
    }
    gradient[i] = total;
}

/* The maximum and the minimum keep a NaN in `a`. */
INLINE float maximum_of(float a, float b) { return a < b ? b : a; }
INLINE float minimum_of(float a, float b) { return b < a ? b : a; }
INLINE float if_less_of(float a, float b, float then, float other) { return a < b ? then : other; }
INLINE float if_equal_of(float a, float b, float then, float other) { return a == b ? then : other; }
INLINE float add_of(float a, float b) { return a + b; }
INLINE float subtract_of(float a, float b) { return a - b; }
INLINE float multiply_of(float a, float b) { return a * b; }
INLINE float divide_of(float a, float b) { return a / b; }
INLINE float copy_of(float x) { return x; }
INLINE float abs_of(float x) { return fabsf(x); }
INLINE float exp_of(float x) { return expf(x); }
INLINE float log_of(float x) { return logf(x); }
INLINE float sqrt_of(float x) { return sqrtf(x); }
INLINE float erf_of(float x) { return erff(x); }
INLINE float sin_of(float x) { return sinf(x); }
INLINE float sigmoid_of(float x) { return 1.0f / (1.0f + exp2f(-1.442695f * x)); }

/* The GPU's own instruction is only within 5e-4. Near zero the quotient loses a small number's
   digits, which a long memory adds up, so the series takes over there. */
INLINE float tanh_of(float x)
{
    const float s = x * x, series = x + x * s * (s * (2.0f / 15) - 1.0f / 3);
    return s < 0.02f ? series : 2.0f / (1.0f + exp2f(-2.88539f * x)) - 1.0f;
}
