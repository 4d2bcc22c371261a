/* The arithmetic of the front end, in floats. */

#include <math.h>
#include <stdint.h>

typedef float amplitude;
typedef float fraction; /* From -1 to 1. */
typedef float power;
typedef float level;  /* A natural logarithm. */
typedef float stored; /* The same, in a frame. */

static inline amplitude amplitude_of(int32_t samples) { return (float)samples; }

static inline amplitude times(amplitude a, fraction f) { return a * f; }

static inline power power_of(const amplitude *z) { return z[0] * z[0] + z[1] * z[1]; }

static inline level log_of(power p) { return logf(p); }

static inline power exp_of(level x) { return expf(x); }
