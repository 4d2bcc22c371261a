/* From the samples of one frame to its log mel bands, in either arithmetic.
 *
 * The transform's length is 2 * PAIRS * PART, where PART is a power of two. Each part takes every
 * so-manyth sample, and two parts share one complex FFT.
 */

/* Multiplies z by exp(-2 pi i turn / FFT_LENGTH). */
static void rotate(amplitude *z, int turn)
{
    if (turn) {
        const int later = turn + FFT_LENGTH / 4;
        const fraction c = mel_cosines[turn];
        const fraction s = mel_cosines[later < FFT_LENGTH ? later : later - FFT_LENGTH];
        const amplitude real = z[0], imaginary = z[1];
        z[0] = times(real, c) - times(imaginary, s);
        z[1] = times(real, s) + times(imaginary, c);
    }
}

/* An FFT in place, of numbers in bit-reversed order. */
static void transform(amplitude (*z)[2])
{
    for (int half = 1, turn = FFT_LENGTH / 2; half < PART; half *= 2, turn /= 2) {
        for (int start = 0; start < PART; start += 2 * half) {
            for (int i = 0; i < half; ++i) {
                amplitude *const even = z[start + i], *const odd = z[start + i + half];
                rotate(odd, i * turn);
                const amplitude real = odd[0], imaginary = odd[1];
                odd[0] = even[0] - real;
                odd[1] = even[1] - imaginary;
                even[0] += real;
                even[1] += imaginary;
            }
        }
    }
}

/* Parts the pairs again, and adds them up. It gives four times the bin's power. */
static power bin_power(amplitude (*z)[PART][2], int bin)
{
    amplitude sum[2] = {0, 0};
    for (int pair = 0; pair < PAIRS; ++pair) {
        const amplitude *const a = z[pair][bin & (PART - 1)];
        const amplitude *const b = z[pair][(FFT_LENGTH - bin) & (PART - 1)];
        amplitude both[2] = {a[1] + b[1], b[0] - a[0]};
        rotate(both, bin);
        both[0] += a[0] + b[0];
        both[1] += a[1] - b[1];
        rotate(both, 2 * pair * bin % FFT_LENGTH);
        sum[0] += both[0];
        sum[1] += both[1];
    }
    return power_of(sum);
}

static void log_mel_frame(const int16_t *samples, stored *frame)
{
    amplitude z[PAIRS][PART][2];
    int32_t total = 0;
    for (int i = 0; i < FRAME_LENGTH; ++i) {
        total += samples[i];
    }
    const amplitude mean = amplitude_of(total) / FRAME_LENGTH;
    for (int i = 0, reversed = 0; i < PART; ++i) {
        for (int part = 0, at = 2 * PAIRS * i; part < 2 * PAIRS; ++part, ++at) {
            z[part >> 1][reversed][part & 1] =
                at < FRAME_LENGTH ? times(amplitude_of(samples[at]) - mean, mel_taper[at]) : 0;
        }
        int bit = PART / 2;
        for (; reversed & bit; bit >>= 1) {
            reversed ^= bit;
        }
        reversed |= bit;
    }
    for (int pair = 0; pair < PAIRS; ++pair) {
        transform(z[pair]);
    }

    /* The bins between two peaks are shared by the band that falls and the one that rises. */
    power rising = 0;
    for (int peak = 0, bin = FIRST_BIN; peak <= BANDS; ++peak) {
        power falling = rising;
        for (rising = 0; bin < mel_stops[peak]; ++bin) {
            const power whole = bin_power(z, bin);
            rising += whole * mel_shares[bin - FIRST_BIN];
            falling += whole * (power)(WHOLE_SHARE - mel_shares[bin - FIRST_BIN]);
        }
        if (peak) {
            frame[peak - 1] = (stored)(log_of(falling + mel_floors[peak - 1]) + mel_gains[peak - 1]);
        }
    }
}

/* Returns how many frames the samples gave. */
static int log_mel_frames(const int16_t *samples, int count, stored *frames)
{
    int made = 0;
    for (int start = 0; start <= count - FRAME_LENGTH; start += FRAME_STEP) {
        log_mel_frame(samples + start, frames + BANDS * made++);
    }
    return made;
}
