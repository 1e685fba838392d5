$claim
#include "${prefix}.h"

#include <float.h>
#include <math.h>
#include <string.h>

#if ${PREFIX}_EXPORT != $stamp
#error "${prefix}.h and ${prefix}.c come from different exports"
#endif

/* ---- The arithmetic that the proof assumes: IEEE 754 doubles, each operation rounded once, in the order written. */

#if FLT_RADIX != 2 || DBL_MANT_DIG != 53 || DBL_MAX_EXP != 1024 || DBL_MIN_EXP != -1021
#error "the proof needs a double to be an IEEE 754 binary64"
#endif
#if !defined(FLT_EVAL_METHOD) || FLT_EVAL_METHOD < 0 || FLT_EVAL_METHOD == 2 || FLT_EVAL_METHOD > 64
#error "the proof needs doubles to be evaluated as doubles; on 32-bit x86, use -msse2 -mfpmath=sse"
#endif
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || defined(_M_FP_FAST)
#error "the proof does not hold under fast-math"
#endif
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "the proof does not hold under fast-math: it needs NaN and infinity"
#endif
typedef char constants_must_be_doubles[sizeof(0.1) == sizeof(double) ? 1 : -1];
typedef char an_int_must_have_32_bits[sizeof(int) >= 4 ? 1 : -1];

/* Clang has no macro for some parts of fast-math, but refuses this pragma under them. */
#if defined(__clang__) && __clang_major__ >= 15
#pragma clang fp eval_method(source) /* the proof does not hold under fast-math */
#endif

/* Do not fuse a product with a sum. Where a flag overrules this, the proof's bounds on rounding still hold. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=off")
#else
#pragma STDC FP_CONTRACT OFF
#endif

/* What no macro reveals: the unit's present rounding mode, and a compiler that regroups sums or ignores NaN. */
static int arithmetic_is_as_assumed(void)
{
    volatile double one = 1.0, quarter_ulp = 0x1p-54, undefined = NAN;
    const double x = one, small = quarter_ulp, y = undefined;
    return (x + small) - x == 0.0 && (x + 3 * small) - x == 4 * small && y != y;
}

/* ---- Translated from the Python shield. A lemma's number refers to the manual of secure-gym. */

$definitions

/* ---- The gate (Lemma 30). */

$if delay
/* Take an estimate one step on, under these inputs (Lemma 14). */
static void predict(double state[], const double inputs[])
{
    double point[${PREFIX}_STATES + ${PREFIX}_INPUTS];
    memcpy(point, state, ${PREFIX}_STATES * sizeof(double));
    memcpy(point + ${PREFIX}_STATES, inputs, ${PREFIX}_INPUTS * sizeof(double));
$if discrete
    $model(point, state);
$else
    double rates[${PREFIX}_STATES];
    $model(point, rates);
    for (int i = 0; i < ${PREFIX}_STATES; i++) {
        double change = 0.0;
        for (int j = 0; j < ${PREFIX}_STATES; j++) {
            change += rates[j] * $integral[i][j];
        }
        state[i] += change;
    }
$end
    $lift_state;
}

$end
$if imperfect
static int is_in_box(const double state[], const double low[], const double high[])
{
    int inside = 1;
    for (int i = 0; i < ${PREFIX}_STATES; i++) {
        inside &= low[i] <= state[i] && state[i] <= high[i];
    }
    return inside;
}

/* Whether a state this close to the estimate is surely in the certified set. */
static int is_well_in_the_set(${prefix}_memory *memory, const double estimate[])
{
    double state[${PREFIX}_STATES];
    double level[1];
    (void)memory;
    memcpy(state, estimate, sizeof state);
    $lift_state;
    if (!is_in_box(state, $hull[0], $hull[1])) {
        return 0;
    }
    $level;
    return level[0] <= $entry_level;
}

$end
$if delay
/* From a late reading to the present (Lemma 14). Returns whether every estimate on the way was well inside the hull. */
static int roll_forward(const ${prefix}_memory *memory, double state[])
{
    double late[${PREFIX}_STATES];
    int stayed_inside = 1;
    $lift_state;
    memcpy(late, state, sizeof late);
    for (int k = 0; k < ${PREFIX}_DELAY; k++) {
        stayed_inside &= is_in_box(state, $well_inside[0], $well_inside[1]);
        if (memory->episode.age >= ${PREFIX}_DELAY - k) {
            predict(state, memory->episode.past[k]);
        }
    }
    for (int i = 0; i < ${PREFIX}_STATES; i++) {
        state[i] = isfinite(late[i]) ? state[i] : (double)NAN; /* a discrete-time model may lose it on the way */
    }
    return stayed_inside;
}

/* The attack may change within a step, so the middle of its range is kept in place of its value (Lemma 14). */
static void remember(${prefix}_memory *memory, const double applied[])
{
    double(*past)[${PREFIX}_INPUTS] = memory->episode.past;
    memmove(past, past + 1, (${PREFIX}_DELAY - 1) * sizeof *past);
    for (int j = 0; j < ${PREFIX}_INPUTS; j++) {
        past[${PREFIX}_DELAY - 1][j] = isnan($nominal_attack[j]) ? applied[j] : $nominal_attack[j];
    }
    memory->episode.age += memory->episode.age < ${PREFIX}_DELAY;
}

$end
size_t ${prefix}_memory_size(void)
{
    return sizeof(${prefix}_memory);
}

const char *${prefix}_digest(void)
{
    return ${PREFIX}_DIGEST;
}

void ${prefix}_reset(${prefix}_memory *memory, const double *estimate)
{
    memset(&memory->episode, 0, sizeof memory->episode);
$if outputs
    double *state = memory->episode.estimate;
    for (int i = 0; i < ${PREFIX}_STATES; i++) {
        state[i] = estimate && isfinite(estimate[i]) ? estimate[i] : (double)NAN;
    }
    $wrap_state;
    memcpy(memory->episode.track, state, sizeof memory->episode.estimate);
    memcpy(memory->episode.track + ${PREFIX}_STATES, state, sizeof memory->episode.estimate);
    memory->episode.begun = 1;
$else
    (void)estimate;
$end
}

int ${prefix}_step(${prefix}_memory *memory, const double *reading, const double *command, double *input)
{
    double state[${PREFIX}_STATES];
    double lifted[${PREFIX}_STATES];
    double chosen[${PREFIX}_INPUTS];
    double applied[${PREFIX}_INPUTS];
    int verdict;
    int status;

$if outputs
    /* The observer's estimate takes the place of a reading (Lemma 45). */
    double track[$track];
    if (!memory->episode.begun) {
        ${prefix}_reset(memory, NULL);
    }
    $observe;
    memcpy(state, track, sizeof state);
$else
    memcpy(state, reading, sizeof state);
$end
$if delay
    const int stayed_inside = roll_forward(memory, state);
$end

    $way_in;
    $filter;
    if (!arithmetic_is_as_assumed()) {
        verdict = ${PREFIX}_FAILED;
    }
    $way_out;

$if imperfect
    /* After a lapse, the guarantee returns only once the readings alone show that its assumptions hold. */
$if delay
    const int surely_covered = memory->episode.doubt == 1 && stayed_inside && is_well_in_the_set(memory, state);
$else
    const int surely_covered = memory->episode.doubt == 1 && is_well_in_the_set(memory, state);
$end
    $judge;
$end
    if (!${prefix}_guaranteed(status)) {
        memset(memory->episode.own, 0, sizeof memory->episode.own);
    }
$if outputs
    $advance;
    memcpy(memory->episode.track, track, sizeof track);
    memcpy(memory->episode.estimate, state, sizeof state);
$end
$if delay
    remember(memory, applied);
$end
    memcpy(input, applied, sizeof applied);
    return status;
}

int ${prefix}_guaranteed(int status)
{
    return ${PREFIX}_PASSED <= status && status < ${PREFIX}_OUTSIDE;
}
$if outputs

const double *${prefix}_estimate(const ${prefix}_memory *memory)
{
    return memory->episode.estimate;
}
$end
