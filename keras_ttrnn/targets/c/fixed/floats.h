/* Helpers of exported C in floats. A file gets those that it uses. Each may call those above it. */

#include <stdint.h>
#include <string.h>
#include "tanh.h"

static inline float maximum(float a, float b) { return a < b ? b : a; }

static inline float minimum(float a, float b) { return a > b ? b : a; }

static inline float if_less(float a, float b, float then, float otherwise)
{
    return a < b ? then : otherwise;
}

static inline float if_equal(float a, float b, float then, float otherwise)
{
    return a == b ? then : otherwise;
}

/* Unlike tanhf, this vectorises. */
static inline float fast_tanh(float x)
{
    /* Clamp to 8.3, but keep NaN. In floats, gcc would make a branch of this. */
    const int32_t limit = 0x4104cccd, infinity = 0x7f800000;
    int32_t bits;
    memcpy(&bits, &x, sizeof x);
    const int32_t size = bits & INT32_MAX, excess = size > limit ? size - limit : 0;
    bits -= size > infinity ? 0 : excess;
    memcpy(&x, &bits, sizeof x);

    const float s = x * x, above = TANH_ABOVE(s), below = TANH_BELOW(s);
    return x * above / below;
}

static inline float sigmoid(float x) { return 0.5f + 0.5f * fast_tanh(0.5f * x); }
