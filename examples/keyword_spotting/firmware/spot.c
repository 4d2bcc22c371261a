/* The keyword spotter: samples go in as they arrive, and each word that is heard comes out. */

#include "kws.h"
#include "stack.h"

static const char *const classes[] = KWS_CLASS_NAMES;

static void print(const char *text)
{
    while (*text) {
        board_write(text++, 1);
    }
}

/* Prints a line of a name, a tab and a number. */
static void report(const char *name, uint32_t number)
{
    char digits[12], *first = digits + sizeof digits;
    *--first = 0;
    *--first = '\n';
    do {
        *--first = (char)('0' + number % 10);
    } while (number /= 10);
    print(name);
    print("\t");
    print(first);
}

int main(void)
{
    static kws_state state;
    int16_t samples[64];
    uint32_t time = 0;
    uint64_t instructions = 0;

    stack_paint();
    kws_reset(&state);
    board_instructions();
    for (int bytes; (bytes = board_read(samples, sizeof samples)) > 0;) {
        for (int i = 0; i < bytes / 2; ++i) {
            const int heard = kws_listen(&state, samples[i]);
            ++time;
            if (heard >= 0) {
                report(classes[heard], time);
            }
        }
        instructions += board_instructions();
    }
    report("instructions / 1024", (uint32_t)(instructions >> 10));
    report("stack", stack_bytes_below(stack_top));
    return 0;
}
