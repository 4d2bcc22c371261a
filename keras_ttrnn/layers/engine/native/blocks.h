/* Memory for large records, which is kept from one training step to the next.

   The system clears each page that is new to a process, which would take 6% of a step. Spare
   blocks are not marked MADV_FREE: some virtual machines take such pages back between two steps. */
#include <pthread.h>
#include <stdlib.h>

enum { LEAST_BLOCK = 32 << 20 }; /* malloc keeps smaller ones itself. */
enum { PAGE = 2 << 20 };

typedef struct block {
    void *data;
    size_t bytes;
    struct block *next;
} block;

static block *spares; /* The smallest first. */
static pthread_mutex_t spares_lock = PTHREAD_MUTEX_INITIALIZER;

static block **first_with_room(size_t bytes)
{
    block **link = &spares;
    while (*link && (*link)->bytes < bytes) link = &(*link)->next;
    return link;
}

/* If no spare block is large enough they are all freed, so that growing batches pile none up. */
static block *take_spare(size_t bytes)
{
    pthread_mutex_lock(&spares_lock);
    block **const link = first_with_room(bytes), *const found = *link;
    if (found) *link = found->next;
    while (!found && spares) {
        block *const small = spares;
        spares = small->next;
        free(small->data), free(small);
    }
    pthread_mutex_unlock(&spares_lock);
    return found;
}

/* Returns NULL if there is not enough memory. */
static block *take_block(size_t bytes)
{
    block *taken = take_spare(bytes);
    if (taken || !(taken = malloc(sizeof *taken))) return taken;
    taken->bytes = (bytes + PAGE - 1) / PAGE * PAGE;
    if (posix_memalign(&taken->data, PAGE, taken->bytes) == 0) return taken;
    free(taken);
    return NULL;
}

static void give_back(block *spent)
{
    pthread_mutex_lock(&spares_lock);
    block **const link = first_with_room(spent->bytes);
    spent->next = *link;
    *link = spent;
    pthread_mutex_unlock(&spares_lock);
}
