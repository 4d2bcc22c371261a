/* The arithmetic of the front end, in integers. */

#include <stdint.h>

typedef int32_t amplitude; /* With as many bits of a fraction as the transform has room for. */
typedef int16_t fraction;  /* From -1 to 1, times 2^15. */
typedef uint64_t power;
typedef int32_t level;  /* A natural logarithm, times 2^10. */
typedef int16_t stored; /* The same, in a frame. */

INLINE amplitude amplitude_of(int32_t samples) { return samples * AMPLITUDE_OF_ONE; }

/* In two halves, since small processors multiply in 32 bits alone. */
INLINE amplitude times(amplitude a, int32_t f) { return (a >> 15) * f + ((a & 32767) * f >> 15); }

SHARED power power_of(const amplitude *z)
{
    const int32_t real = (z[0] + 8) >> 4, imaginary = (z[1] + 8) >> 4;
    return (power)((int64_t)real * real + (int64_t)imaginary * imaginary);
}

/* Each squaring of the leading 16 bits gives one more bit of their logarithm to base two. */
SHARED level log_of(power p)
{
    int32_t bits = 15;
    for (; p >> 32; p >>= 8) {
        bits += 8;
    }
    uint32_t leading = p ? (uint32_t)p : 1;
    for (; leading >> 16; leading >>= 1) {
        ++bits;
    }
    for (; !(leading >> 15); leading <<= 1) {
        --bits;
    }
    for (int i = 0; i < 12; ++i) {
        leading = leading * leading >> 15;
        bits = 2 * bits + (int32_t)(leading >> 16);
        leading >>= leading >> 16;
    }
    return (times(bits, 22713) + 2) >> 2; /* That is ln 2. */
}

/* A cubic fit gives two to the power of the fraction. It saturates at 2^56. */
SHARED power exp_of(level x)
{
    const int32_t bits = times(64 * minimum(maximum(x, 0), 39700), 23637), f = bits & 32767;
    const int32_t leading = 32768 + times(22787 + times(7413 + times(2568, f), f), f);
    const int32_t shift = (bits >> 15) - 15;
    return shift < 0 ? (power)(leading >> -shift) : (power)leading << shift;
}

/* Brings levels to the integers that the model takes. Returns `count`. */
static int as_inputs(stored *frames, int count)
{
    for (int t = 0; t < count; ++t, frames += BANDS) {
        for (int band = 0; band < BANDS; ++band) {
            const int32_t value = (frames[band] - input_zeros[band]) * 256 >> input_shifts[band];
            frames[band] = (stored)maximum(saturate(value), -INT16_MAX);
        }
    }
    return count;
}
