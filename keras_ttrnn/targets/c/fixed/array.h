/* How any framework calls a pass. */
#include <stdint.h>

typedef struct {
    float *data;
    int64_t size;
} array;

/* `arrays` holds the arguments, and then the results. It returns an error's message, or NULL. */
typedef const char *pass(int64_t batch, int64_t steps, int64_t threads, const array *arrays);
