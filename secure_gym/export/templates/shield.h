$claim
#ifndef ${PREFIX}_H
#define ${PREFIX}_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${PREFIX}_DIGEST "$digest"
#define ${PREFIX}_EXPORT $stamp /* tells this header from that of another export */
#define ${PREFIX}_PERIOD $period /* seconds from one step to the next */

enum {
    ${PREFIX}_STATES = $states,
    ${PREFIX}_READINGS = $readings,
    ${PREFIX}_INPUTS = $inputs,
    ${PREFIX}_DELAY = $delay /* steps by which the reading is late */
};

/* What a step did. The guarantee holds under the first four. */
enum {
$statuses
};

/* One episode's memory. It holds no pointers, so it may be copied. Leave its members to the functions below. */
typedef struct ${prefix}_memory ${prefix}_memory;
struct ${prefix}_memory {
    struct {
        double own[$own]; /* the filter's */
$if imperfect
        int doubt; /* 0 while the guarantee holds; else it may return in this many steps, at the earliest */
$end
$if delay
        int age; /* steps taken, up to the delay */
        double past[${PREFIX}_DELAY][${PREFIX}_INPUTS]; /* the last inputs, oldest first */
$end
$if outputs
        int begun;
        double track[$track]; /* the observer's */
        double estimate[${PREFIX}_STATES];
$end
    } episode;
    struct { /* holds nothing from one step to the next */
$scratch
    } scratch;
};

size_t ${prefix}_memory_size(void);

/* The digest of the certificate from which the compiled code was made. */
const char *${prefix}_digest(void);

$if outputs
/* Begin an episode, from a state of the certified set. The estimate has a number for each state, within the plant's
 * start_error of the truth. Without a finite one, every step gives the secure inputs their trims, and no guarantee. */
$else
/* Begin an episode, from a state of the certified set. Every state is measured, so pass NULL for the estimate. */
$end
void ${prefix}_reset(${prefix}_memory *memory, const double *estimate);

/* Call this once a period, and hold the input that it writes until the next call. Returns a status.
 * The reading has ${PREFIX}_READINGS numbers; the command and the input have ${PREFIX}_INPUTS, and may be one array.
 * All are in the plant's units. Any numbers are allowed, and the input is always finite and within its limits. */
$if delay
/* Until ${PREFIX}_DELAY steps have passed, give it the reading of the first state. */
$end
int ${prefix}_step(${prefix}_memory *memory, const double *reading, const double *command, double *input);

/* 1 if a step with this status carries the guarantee, and 0 if not. */
int ${prefix}_guaranteed(int status);
$if outputs

/* The observer's estimate of each state at the last step. It points into the memory. */
const double *${prefix}_estimate(const ${prefix}_memory *memory);
$end

#ifdef __cplusplus
}
#endif

#endif
