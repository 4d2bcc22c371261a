/* The keyword spotter: samples go in as they arrive, and each class's probability comes out. */

#include "board.h"
#include "kws.h"

int main(void)
{
    static kws_state state;
    int16_t samples[128];
    float probabilities[KWS_OUTPUTS];

    kws_reset(&state);
    for (int bytes; (bytes = board_read(samples, sizeof samples)) > 0;) {
        kws_feed(&state, samples, bytes / (int)sizeof samples[0]);
    }
    kws_output(&state, probabilities);
    board_write(probabilities, sizeof probabilities);
    return 0;
}
