/* Helpers of exported C in integers. A file gets those that it uses. Each may call those above it. */

#include <stdint.h>

/* These keep the size of the code nearly the same at every level of optimisation. */
#if defined(__clang__)
#define INLINE static inline __attribute__((always_inline))
#define SHARED static __attribute__((noinline))
#elif defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define SHARED static __attribute__((noinline, noclone))
#else
#define INLINE static inline
#define SHARED static
#endif

/* Cortex-M gets a few lines of assembly. Define NO_ASSEMBLY for C99 and nothing else. */
#if defined(__GNUC__) && defined(__ARMEL__) && !defined(NO_ASSEMBLY)
#if defined(__ARM_FEATURE_SIMD32) && defined(__thumb2__)
#define DUAL_MULTIPLY
#elif defined(__thumb__) && !defined(__thumb2__) && __ARM_ARCH >= 6
#define THUMB_1
#endif
#endif

INLINE int32_t maximum(int32_t a, int32_t b) { return a < b ? b : a; }

INLINE int32_t minimum(int32_t a, int32_t b) { return a > b ? b : a; }

INLINE int32_t absolute(int32_t x) { return x < 0 ? -x : x; }

INLINE int32_t if_less(int32_t a, int32_t b, int32_t then, int32_t otherwise)
{
    return a < b ? then : otherwise;
}

INLINE int32_t if_equal(int32_t a, int32_t b, int32_t then, int32_t otherwise)
{
    return a == b ? then : otherwise;
}

INLINE int32_t saturate(int32_t x)
{
#ifdef DUAL_MULTIPLY
    __asm__("ssat %0, #16, %1" : "=r"(x) : "r"(x));
#else
    if (x != (int16_t)x) {
        x = (x >> 31) ^ INT16_MAX;
    }
#endif
    return x;
}

SHARED int32_t quotient(int32_t a, int32_t b)
{
#ifdef THUMB_1 /* It cannot divide, and the library's routine is six times this size. */
    uint32_t rest = (uint32_t)(a < 0 ? -a : a), divisor = (uint32_t)(b < 0 ? -b : b ? b : 1);
    uint32_t bit = 1, result = 0;
    for (; divisor < rest; divisor <<= 1) {
        bit <<= 1;
    }
    for (; bit; bit >>= 1, divisor >>= 1) {
        if (divisor <= rest) {
            rest -= divisor;
            result += bit;
        }
    }
    return (a ^ b) < 0 ? -(int32_t)result : (int32_t)result;
#else
    return b ? a / b : a;
#endif
}

SHARED int32_t root(int32_t x)
{
    int32_t result = 0;
    for (int32_t bit = 1 << 14; bit; bit >>= 1) {
        if ((result + bit) * (result + bit) <= x) {
            result += bit;
        }
    }
    return result;
}

/* A table has a value for every 256th argument, from 0 to 32768. */
INLINE int32_t between(int32_t x, const int16_t *table)
{
    const int16_t *const near = table + (x >> 8);
    return near[0] + (((near[1] - near[0]) * (x & 255) + 128) >> 8);
}

SHARED int32_t interpolate(int32_t x, const int16_t *table)
{
    return between(minimum(maximum(x, 0), INT16_MAX), table);
}

SHARED int32_t interpolate_odd(int32_t x, const int16_t *table)
{
    const int32_t sign = x >> 31, size = (x ^ sign) - sign;
    return (between(size >> 15 ? INT16_MAX : size, table) ^ sign) - sign;
}

SHARED void copy(int16_t *to, const int16_t *from, int count)
{
    const int16_t *const end = from + count;
    do {
        *to++ = *from++;
    } while (from != end);
}

/* It is volatile, or the compiler would call the library's memset. */
SHARED void clear(volatile void *start, unsigned bytes)
{
    while (bytes) {
        ((volatile char *)start)[--bytes] = 0;
    }
}

/* It maps (before, contracted, after) to (before, produced, after).
 *
 * `words` holds four outputs at a time. For each four inputs there is a word for each of those
 * outputs, with its weights for inputs 0, 2, 1 and 3, each plus 128. Then comes a word of their
 * multipliers, which are 0 past the last output. */
typedef struct {
    const uint32_t *words, *end;
    int before, contracted, produced, after;
} matrix;

/* What `row_product` reads. The assembly counts on the order. */
typedef struct {
    const int16_t *inputs;
    uint32_t start; /* Of each sum. It takes back the 128 that was added to each weight. */
    int stride;     /* Between outputs, in bytes. */
    const uint32_t *words_end;
    const int16_t *inputs_end;
} row_job;

/* Each output is saturate((sum >> 8) * multiplier >> 8). The sums may wrap on the way. */
#define UNUSED __attribute__((unused))
#if defined(DUAL_MULTIPLY)
#define ADD(sum, word) \
    "uxtb16 r12, " word "\n smlad " sum ", r12, r8, " sum "\n" \
    "uxtb16 r12, " word ", ror #8\n smlad " sum ", r12, r9, " sum "\n"
#define STORE(sum) \
    "asrs " sum ", #8\n muls " sum ", r3\n ssat " sum ", #16, " sum ", asr #8\n" \
    "strh " sum ", [r2]\n add r2, r8\n"
#define NEXT(byte) "ldrb r3, [r1, #" byte "]\n cbz r3, 3f\n"
SHARED __attribute__((naked)) void row_product(UNUSED const row_job *job, UNUSED const uint32_t *w,
                                               UNUSED int16_t *y)
{
    __asm__("push {r4-r11, lr}\n ldr lr, [r0, #16]\n"
            "1: ldrd r3, r4, [r0]\n mov r5, r4\n mov r6, r4\n mov r7, r4\n"
            "2: ldrd r8, r9, [r3], #8\n"
            "ldrd r10, r11, [r1], #8\n" ADD("r4", "r10") ADD("r5", "r11")
            "ldrd r10, r11, [r1], #8\n" ADD("r6", "r10") ADD("r7", "r11")
            "cmp r3, lr\n bne 2b\n"
            "ldrd r8, r9, [r0, #8]\n ldrb r3, [r1], #4\n" STORE("r4")
            NEXT("-3") STORE("r5") NEXT("-2") STORE("r6") NEXT("-1") STORE("r7")
            "cmp r1, r9\n bne 1b\n"
            "3: pop {r4-r11, pc}");
}
#elif defined(THUMB_1)
#define ADD(sum, at, x) "ldrb r7, [r1, #" at "]\n muls r7, " x "\n add " sum ", r7\n"
#define ADD_ALL(at, x) ADD("r4", at, x) ADD("r8", "4+" at, x) ADD("r9", "8+" at, x) ADD("r10", "12+" at, x)
#define ADD_PAIR(first, second) \
    "ldm r3!, {r6}\n sxth r5, r6\n" ADD_ALL(first, "r5") "asrs r6, #16\n" ADD_ALL(second, "r6")
#define STORE \
    "asrs r4, #8\n muls r4, r3\n asrs r4, #8\n sxth r3, r4\n cmp r3, r4\n beq 4f\n bl 5f\n" \
    "4: strh r4, [r2]\n adds r2, r5\n"
#define NEXT(byte, sum) "ldrb r3, [r1, #" byte "]\n cmp r3, #0\n beq 3f\n mov r4, " sum "\n"
SHARED __attribute__((naked)) void row_product(UNUSED const row_job *job, UNUSED const uint32_t *w,
                                               UNUSED int16_t *y)
{
    __asm__(".syntax unified\n mov r12, r8\n push {r4-r7, lr}\n"
            "mov r4, r12\n mov r5, r9\n mov r6, r10\n push {r4-r6}\n ldr r3, [r0, #16]\n mov r12, r3\n"
            "1: ldr r3, [r0]\n ldr r4, [r0, #4]\n mov r8, r4\n mov r9, r4\n mov r10, r4\n"
            "2:" ADD_PAIR("0", "2") ADD_PAIR("1", "3") "adds r1, #16\n cmp r3, r12\n bne 2b\n"
            "ldr r5, [r0, #8]\n ldrb r3, [r1]\n" STORE
            NEXT("1", "r8") STORE NEXT("2", "r9") STORE NEXT("3", "r10") STORE
            "adds r1, #4\n ldr r3, [r0, #12]\n cmp r1, r3\n bne 1b\n"
            "3: pop {r4-r6}\n mov r8, r4\n mov r9, r5\n mov r10, r6\n pop {r4-r7, pc}\n"
            "5: asrs r4, #31\n mvns r4, r4\n movs r3, #128\n lsls r3, #8\n eors r4, r3\n bx lr");
}
#else
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define BYTE(j, n) ((const uint8_t *)w)[4 * j + n]
#else
#define BYTE(j, n) (uint8_t)(w[j] >> 8 * n)
#endif
#define ADD(j) \
    sums[j] += (uint32_t)(BYTE(j, 0) * x[0] + BYTE(j, 1) * x[2] + BYTE(j, 2) * x[1] + BYTE(j, 3) * x[3])
SHARED void row_product(const row_job *job, const uint32_t *w, int16_t *y)
{
    for (int at = 0; w != job->words_end;) {
        uint32_t sums[4] = {job->start, job->start, job->start, job->start};
        for (const int16_t *x = job->inputs; x != job->inputs_end; x += 4, w += 4) {
            ADD(0), ADD(1), ADD(2), ADD(3);
        }
        const uint32_t *sum = sums;
        for (uint32_t multipliers = *w++; multipliers; multipliers >>= 8, at += job->stride >> 1) {
            y[at] = (int16_t)saturate(((int32_t)*sum++ >> 8) * (int32_t)(multipliers & 255) >> 8);
        }
    }
}
#endif

/* Copies every so-manyth number, and returns their sum. */
SHARED uint32_t gather(int16_t *to, const int16_t *from, int count, int stride)
{
    const int16_t *const end = to + count;
    for (uint32_t total = 0;; from += stride) {
        const int32_t value = *from;
        total += (uint32_t)value;
        *to++ = (int16_t)value;
        if (to == end) {
            return total;
        }
    }
}

SHARED void product(const matrix *m, const int16_t *x, int16_t *y)
{
    union {
        uint32_t aligned;
        int16_t values[LONGEST_ROW];
    } row;
    const int count = m->contracted, stride = m->after;
    row_job job = {row.values, 0, 2 * stride, m->end, row.values + ((count + 3) & ~3)};
    for (int k = count; k & 3; ++k) {
        ((volatile int16_t *)row.values)[k] = 0;
    }
    for (int before = m->before; before; --before, x += count * stride, y += m->produced * stride) {
        for (int after = 0; after < stride; ++after) {
            job.start = 0 - 128 * gather(row.values, x + after, count, stride);
            row_product(&job, m->words, y + after);
        }
    }
}

SHARED void shifted_product(const int16_t *x, const int16_t *w, int16_t *y, const int32_t *sizes)
{
    const int32_t rows = sizes[0], contracted = sizes[1], produced = sizes[2], shift = sizes[3];
    for (int row = 0; row < rows; ++row, x += contracted) {
        for (int p = 0; p < produced; ++p) {
            int32_t sum = 0;
            for (int k = 0; k < contracted; ++k) {
                sum += x[k] * w[k * produced + p] >> shift;
            }
            *y++ = (int16_t)saturate(sum);
        }
    }
}
