/* Close the loop round a simulated cart. On a board, the encoder and the motor take the simulation's place. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "mpc.h"

enum { STEPS = 300, PARTS = 20 };
static const double PERIOD = 0.1, GUST = 0.05, NOISE = 1e-3;

static double either_sign(double size) { return rand() % 2 ? size : -size; }

int main(void)
{
    static mpc_workspace work;
    mpc_parameters values = mpc_defaults;
    double position = 0, speed = 0, farthest = 0, fastest = 0;
    int counts[MPC_BAD_INPUT + 1] = {0};

    mpc_init(&work);
    work.max_iterations = 10; /* a step that needs more goes on with the last checked plan */

    for (int step = 0; step < STEPS; step++) {
        const mpc_real y[MPC_MEASUREMENTS] = {(mpc_real)(position + either_sign(NOISE))};
        mpc_real u[MPC_INPUTS] = {0};
        values.goal = step < STEPS / 2 ? 5 : -2; /* the first lies beyond the end of the track */
        counts[mpc_step(&work, y, &values, u)]++;

        for (int part = 0; part < PARTS; part++) { /* the gusts push the way that the cart moves */
            const double h = PERIOD / PARTS, acceleration = (double)u[0] + (speed < 0 ? -GUST : GUST);
            position += h * speed + h * h / 2 * acceleration;
            speed += h * acceleration;
            farthest = fmax(farthest, fabs(position));
            fastest = fmax(fastest, fabs(speed));
        }
        if (step % 30 == 29) printf("t = %4.1f  position %6.3f  speed %6.3f\n", (step + 1) * PERIOD, position, speed);
    }

    printf("farthest %.4f of 3, fastest %.4f of 1\n", farthest, fastest);
    printf("%d steps had a new plan, and %d the fallback\n", counts[MPC_GUARANTEED], counts[MPC_FALLBACK]);
    return counts[MPC_GUARANTEED] + counts[MPC_FALLBACK] < STEPS || farthest > 3 || fastest > 1;
}
