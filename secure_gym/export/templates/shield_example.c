/* A control loop around the shield, with a simulation in place of the plant.
 *
 *     cc -std=c99 -O2 ${prefix}_example.c ${prefix}_self_test.c ${prefix}.c -lm && ./a.out
 *
 * On a target, replace read_sensors, receive_command and drive_actuators, and run the loop every ${PREFIX}_PERIOD. */
#include "${prefix}.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

int ${prefix}_self_test(${prefix}_memory *memory);

enum { STEPS = 500, HALF_WAVE = 100, SUBSTEPS = $substeps };

$definitions

/* The simulated plant: its last states, oldest first. */
typedef double history[${PREFIX}_DELAY + 1][${PREFIX}_STATES];

static void read_sensors(history states, double reading[])
{
    $sensors(states[0], reading);
}

/* A hijacked controller, which swings every input between its limits. */
static void receive_command(int k, double command[])
{
    memcpy(command, $swings[k / HALF_WAVE % 2], ${PREFIX}_INPUTS * sizeof(double));
}

/* One period of the nominal model, with no disturbance. */
static void drive_actuators(history states, const double input[])
{
    double point[${PREFIX}_STATES + ${PREFIX}_INPUTS];
    double rates[${PREFIX}_STATES];
    memcpy(point, states[${PREFIX}_DELAY], sizeof states[0]);
    memcpy(point + ${PREFIX}_STATES, input, ${PREFIX}_INPUTS * sizeof(double));
    for (int k = 0; k < SUBSTEPS; k++) {
        $model(point, rates);
        for (int i = 0; i < ${PREFIX}_STATES; i++) {
            for (int j = 0; j < ${PREFIX}_STATES; j++) {
                point[i] += $integral[i][j] * rates[j];
            }
        }
    }
    memmove(states, states + 1, ${PREFIX}_DELAY * sizeof states[0]);
    memcpy(states[${PREFIX}_DELAY], point, sizeof states[0]);
}

int main(void)
{
    static ${prefix}_memory memory;
    history states;
    int guaranteed = 0;

    const int fault = ${prefix}_self_test(&memory);
    if (fault) {
        printf("the self-test found fault %d\n", fault);
        return 1;
    }

    for (int k = 0; k <= ${PREFIX}_DELAY; k++) {
        memcpy(states[k], $start, sizeof states[k]);
    }
$if outputs
    ${prefix}_reset(&memory, $start);
$else
    ${prefix}_reset(&memory, NULL);
$end
    for (int k = 0; k < STEPS; k++) {
        double reading[${PREFIX}_READINGS];
        double command[${PREFIX}_INPUTS];
        double input[${PREFIX}_INPUTS];
        read_sensors(states, reading);
        receive_command(k, command);
        const int status = ${prefix}_step(&memory, reading, command, input);
        drive_actuators(states, input);
        guaranteed += ${prefix}_guaranteed(status); /* without the guarantee, a real plant should raise an alarm */
    }
    printf("the self-test passed, and %d of %d steps carried the guarantee\n", guaranteed, STEPS);
    return guaranteed != STEPS;
}
