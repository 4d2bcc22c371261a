/* Turns the scores of each frame into events, by the rule that chose the threshold. */

/* A word is heard once it has led, at the threshold or above, for HOLD frames in a row. It is not
 * heard again for REST frames. Returns its class, or -1. */
static int detect(detector *state, const score *scores, score threshold)
{
    int best = detector_words[0];
    for (int i = 1; i < WORDS; ++i) {
        best = scores[detector_words[i]] > scores[best] ? detector_words[i] : best;
    }
    state->rest -= state->rest > 0;
    if (best != state->leader) {
        state->leader = best;
        state->run = 0;
    }
    if (!(scores[best] >= threshold)) {
        state->run = 0;
    } else if (state->run < HOLD && ++state->run == HOLD && (best != state->heard || !state->rest)) {
        state->heard = best;
        state->rest = REST;
        return best;
    }
    return -1;
}
