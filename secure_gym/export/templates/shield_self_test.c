/* Checks on the target what the proof assumes of it. Build this file with the flags of ${prefix}.c, and call
 *
 *     int ${prefix}_self_test(${prefix}_memory *memory);
 *
 * at start-up, in the task that will run the shield. It overwrites the memory, and returns 0 or the first fault:
 *
 *     1  ${prefix}.c was made from another certificate
 *     2  numbers below 2e-308 are flushed to zero
 *     3  a function of the maths library is less accurate than assumed
 *     4  a step differs from what the Python shield did
 *
 * These are samples. Passing them does not prove a maths library or a compiler right. */
#include "${prefix}.h"

#include <float.h>
#include <math.h>
#include <string.h>

int ${prefix}_self_test(${prefix}_memory *memory);

$definitions

/* The functions that the shield calls. */
static double evaluate(int function, double x, double y)
{
    (void)y;
    switch (function) {
$functions
    default:
        return (double)NAN;
    }
}

static int keeps_subnormal_numbers(void)
{
    volatile double tiny = DBL_MIN;
    tiny /= 4;
    return tiny * 4 == DBL_MIN;
}

/* Each sample has a function's number, its arguments, its value, and the error that is allowed. */
static int library_is_accurate(void)
{
    for (size_t k = 0; k < sizeof $samples / sizeof $samples[0]; k++) {
        const volatile double *sample = $samples[k]; /* so that the library is asked, and not the compiler */
        if (!(fabs(evaluate((int)sample[0], sample[1], sample[2]) - sample[3]) <= sample[4])) {
            return 0;
        }
    }
    return 1;
}

static int repeats_episode(${prefix}_memory *memory, int episode)
{
    ${prefix}_reset(memory, $first);
    for (int k = 0; k < $steps; k++) {
        double input[${PREFIX}_INPUTS];
        if (${prefix}_step(memory, $seen[episode][k], $commanded[episode][k], input) != $reported[episode][k]) {
            return 0;
        }
        for (int j = 0; j < ${PREFIX}_INPUTS; j++) {
            if (!(fabs(input[j] - $applied[episode][k][j]) <= $tolerance[j])) {
                return 0;
            }
        }
    }
    return 1;
}

int ${prefix}_self_test(${prefix}_memory *memory)
{
    if (memcmp(${prefix}_digest(), "$digest", sizeof ${PREFIX}_DIGEST) != 0) {
        return 1;
    }
    if (!keeps_subnormal_numbers()) {
        return 2;
    }
    if (!library_is_accurate()) {
        return 3;
    }
    for (int episode = 0; episode < $episodes; episode++) {
        if (!repeats_episode(memory, episode)) {
            return 4;
        }
    }
    return 0;
}
