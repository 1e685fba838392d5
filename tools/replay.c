/* replay QUESTIONS ANSWERS STEPS ROUNDS: both files hold doubles.
 * For each episode it reads the first state, and then for each step a reading and a command.
 * For each step it writes the input, the status and the seconds taken. */
#define _POSIX_C_SOURCE 199309L
#include "shield.h"

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

int shield_self_test(shield_memory *memory);

int main(int count, char **words)
{
    static shield_memory memory;
    double start[SHIELD_STATES], reading[SHIELD_READINGS], command[SHIELD_INPUTS], input[SHIELD_INPUTS];
    FILE *questions, *answers;
    if (count != 5 || !(questions = fopen(words[1], "rb")) || !(answers = fopen(words[2], "wb"))) {
        return 10;
    }
    for (int round = 0; round < atoi(words[4]); round++) {
        rewind(questions);
        while (fread(start, sizeof start, 1, questions)) {
            shield_reset(&memory, start);
            for (int k = 0; k < atoi(words[3]); k++) {
                struct timespec before, after;
                if (!fread(reading, sizeof reading, 1, questions) || !fread(command, sizeof command, 1, questions)) {
                    return 11;
                }
                clock_gettime(CLOCK_MONOTONIC, &before);
                const int status = shield_step(&memory, reading, command, input);
                clock_gettime(CLOCK_MONOTONIC, &after);
                const double rest[] = {status, (after.tv_sec - before.tv_sec) + 1e-9 * (after.tv_nsec - before.tv_nsec)};
                fwrite(input, sizeof input, 1, answers);
                fwrite(rest, sizeof rest, 1, answers);
            }
        }
    }
    return fclose(questions) || fclose(answers) ? 12 : shield_self_test(&memory);
}
