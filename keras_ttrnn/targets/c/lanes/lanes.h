/* The type `lanes`, which holds one number for each of LANES sequences, and its functions. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "tanh.h"

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (int i = 0; i < (count); ++i)
#ifdef __clang__ /* Given a number, it would unroll before it knows the count. */
#define UNROLLED(i, count) _Pragma("clang loop unroll(full)") EACH(i, count)
#define BY_FOURS(i, count) _Pragma("clang loop unroll(disable)") EACH(i, count)
#else
#define UNROLLED(i, count) _Pragma("GCC unroll 32") EACH(i, count)
#define BY_FOURS(i, count) _Pragma("GCC unroll 4") EACH(i, count)
#endif

INLINE int least(int a, int b) { return a < b ? a : b; }

#if LANES == 1 /* The compiler finds its vectors along the features. */
typedef float lanes;
#define choose(condition, then, otherwise) ((condition) ? (then) : (otherwise))
#else
typedef float lanes __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t bits __attribute__((vector_size(4 * LANES)));

INLINE lanes choose(bits condition, lanes then, lanes otherwise)
{
    return (lanes)((condition & (bits)then) | (~condition & (bits)otherwise));
}
#endif

#define LANE(value, index) ((float *)&(value))[index]

INLINE lanes splat(float value) { return value - (lanes){0}; }

INLINE lanes if_less_of(lanes a, lanes b, lanes then, lanes otherwise)
{
    return choose(a < b, then, otherwise);
}

INLINE lanes if_equal_of(lanes a, lanes b, lanes then, lanes otherwise)
{
    return choose(a == b, then, otherwise);
}

/* The maximum and the minimum keep a NaN in `a`. On x86, gcc would take two instructions for each,
   and would load a value again for each multiply-add unless it is held in a register. */
#if (LANES == 16 && defined(__AVX512F__)) || (LANES == 8 && defined(__AVX__))
#define X86(instruction, ...) __asm__(instruction : "+v"(a) : __VA_ARGS__)
INLINE lanes maximum_of(lanes a, lanes b) { X86("vmaxps %0, %1, %0", "v"(b)); return a; }
INLINE lanes minimum_of(lanes a, lanes b) { X86("vminps %0, %1, %0", "v"(b)); return a; }
INLINE lanes held(lanes a) { X86(""); return a; }
#else
INLINE lanes maximum_of(lanes a, lanes b) { return choose(a < b, b, a); }
INLINE lanes minimum_of(lanes a, lanes b) { return choose(b < a, b, a); }
INLINE lanes held(lanes a) { return a; }
#endif

INLINE lanes abs_of(lanes x) { return maximum_of(x, -x); }

INLINE lanes tanh_of(lanes x)
{
    x = minimum_of(maximum_of(x, splat(-8.3f)), splat(8.3f));
    const lanes s = x * x, above = TANH_ABOVE(s), below = TANH_BELOW(s);
    return x * above / below;
}

INLINE lanes sigmoid_of(lanes x) { return 0.5f + 0.5f * tanh_of(0.5f * x); }

/* Few cells use these, so they go a lane at a time. */
#define BY_LANE(name) \
    static inline lanes name##_of(lanes x) \
    { \
        EACH(lane, LANES) LANE(x, lane) = name##f(LANE(x, lane)); \
        return x; \
    }
BY_LANE(erf)
BY_LANE(exp)
BY_LANE(log)
BY_LANE(sin)
BY_LANE(sqrt)

#if defined(__clang__) || __GNUC__ >= 12
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (bits){__VA_ARGS__})
#endif

/* The indices that take turns between two vectors, from lane `i` of each. */
#define ZIP_2(i) i, i + LANES
#define ZIP_4(i) ZIP_2(i), ZIP_2(i + 1)
#define ZIP_8(i) ZIP_4(i), ZIP_4(i + 2)
#define ZIP_16(i) ZIP_8(i), ZIP_8(i + 4)
#define PASTE(a, b) a##b
#define ZIP(count, i) PASTE(ZIP_, count)(i)

/* Of LANES vectors. Each round moves one bit of the row's number into the lane's. */
INLINE void transpose(lanes *rows)
{
#if LANES > 1
    UNROLLED(round, __builtin_ctz(LANES)) {
        lanes zipped[LANES];
        UNROLLED(i, LANES / 2) {
            zipped[2 * i] = SHUFFLE(rows[i], rows[i + LANES / 2], ZIP(LANES, 0));
            zipped[2 * i + 1] = SHUFFLE(rows[i], rows[i + LANES / 2], ZIP(LANES, LANES / 2));
        }
        UNROLLED(i, LANES) rows[i] = zipped[i];
    }
#endif
}
