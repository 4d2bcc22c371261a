/* Helpers of exported C in floats. A file gets those that it uses. Each may call those above it. */

#include <stdint.h>
#include <string.h>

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

/* A rational fit, within 5e-7 of tanh. Unlike tanhf, it vectorises. */
static inline float fast_tanh(float x)
{
    /* Clamp to 8.3, but keep NaN. In floats, gcc would make a branch of this. */
    const int32_t limit = 0x4104cccd, infinity = 0x7f800000;
    int32_t bits;
    memcpy(&bits, &x, sizeof x);
    const int32_t size = bits & INT32_MAX, excess = size > limit ? size - limit : 0;
    bits -= size > infinity ? 0 : excess;
    memcpy(&x, &bits, sizeof x);

    const float s = x * x;
    const float above = 1.0f + s * (0.13425122f + s * (0.0035482827f
        + s * (2.149402e-05f + s * 1.4628353e-08f)));
    const float below = 1.0f + s * (0.4675845f + s * (0.026076572f
        + s * (0.00033725056f + s * 8.286935e-07f)));
    return x * above / below;
}

static inline float sigmoid(float x) { return 0.5f + 0.5f * fast_tanh(0.5f * x); }
