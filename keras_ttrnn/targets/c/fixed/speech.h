/* Brings an utterance's frames to one level and drops its pauses, as `audio/speech.py` does.
 *
 * The levels in here are raised by a constant, so that every power that matters is over 1.
 */

static level energy(const stored *frames, int t)
{
    power sum = 1;
    for (int band = 0; band < BANDS; ++band) {
        sum += exp_of(frames[BANDS * t + band] + speech_widths[band]);
    }
    return log_of(sum);
}

/* The mean energy of the speech, or zero if there is none. */
static level speech_level(const stored *frames, int count)
{
    if (count < MIN_FRAMES) {
        return 0;
    }
    level loudest[LOUD_FRAMES];
    for (int t = 0; t < count; ++t) {
        level value = energy(frames, t);
        for (int i = 0; i < LOUD_FRAMES; ++i) {
            const level held = t ? loudest[i] : 0;
            loudest[i] = maximum(held, value);
            value = minimum(held, value);
        }
    }
    const level loud = loudest[count / 4 < LOUD_FRAMES ? count / 4 : LOUD_FRAMES - 1];
    int steady = 0;
    for (int t = 0; t < count; ++t) {
        steady += loud < energy(frames, t) + STEADY;
    }
    if (loud < INAUDIBLE || (loud < FAINT && 2 * steady > count)) {
        return 0;
    }
    level mean = loud;
    for (int pass = 0; pass < 8; ++pass) {
        power sum = 0, active = 0;
        for (int t = 0; t < count; ++t) {
            const level value = minimum(energy(frames, t), loud + CLICK);
            if (value > mean + ACTIVE) {
                sum += exp_of(value);
                active += 1;
            }
        }
        mean = log_of(sum) - log_of(active);
    }
    return mean;
}

/* A frame is kept if one within MARGIN of it is speech. Returns how many are. */
static int keep_speech(stored *frames, int count)
{
    const level mean = speech_level(frames, count);
    int kept = 0;
    for (int ahead = 0, until = -1; mean > 0 && ahead < count + MARGIN; ++ahead) {
        const int t = ahead - MARGIN; /* So `ahead` is not yet overwritten. */
        if (ahead < count && energy(frames, ahead) > mean + PAUSE) {
            until = ahead + MARGIN;
        }
        if (t >= 0 && t <= until) {
            for (int band = 0; band < BANDS; ++band) {
                const power scaled = exp_of(frames[BANDS * t + band] - mean + WANTED + RAISE);
                frames[BANDS * kept + band] = (stored)(log_of(scaled + exp_of(FLOOR)) - RAISE);
            }
            ++kept;
        }
    }
    return kept;
}
