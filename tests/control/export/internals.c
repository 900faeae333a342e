/* Tests of the solver's own functions, on the tables of whichever export is beside this file. It is built with the
 * sanitizers. It drives the controller with all kinds of states and caps, and looks inside after each step. */
#include "mpc.c"

#include <stdio.h>
#include <stdlib.h>

#define REQUIRE(condition) ((condition) ? (void)0 : (printf("line %d: %s\n", __LINE__, #condition), exit(1)))

static const double NEAR = sizeof(real) == sizeof(float) ? 2e-3 : 1e-8;
static mpc_workspace work, copy;

static double draw(void) { return 2.0 * rand() / RAND_MAX - 1; }

static double product(const real *a, const real *b, int count)
{
    double sum = 0;
    for (int i = 0; i < count; i++) sum += (double)a[i] * (double)b[i];
    return sum;
}

static void the_backward_sweep_is_the_transpose_of_the_forward_one(void)
{
    static real moves[MPC_MOVES], gradient[MPC_MOVES], change[MPC_PLAN];
    for (int i = 0; i < MPC_MOVES; i++) moves[i] = (real)draw(), gradient[i] = 0;
    for (int i = 0; i < STAGES * WIDTH; i++) copy.sweep[i] = (real)draw();
    forward(&copy, moves, 0, STAGES, change);
    backward(&copy, STAGES, gradient);
    const double sum = product(copy.sweep, change, STAGES * WIDTH) + product(gradient, moves, MPC_MOVES);
    REQUIRE(fabs(sum) <= NEAR * sqrt(product(change, change, STAGES * WIDTH)));
}

static void the_factor_is_that_of_the_active_gradients(void)
{
    static real gradients[MPC_RANK][MPC_MOVES], columns[MPC_RANK][MPC_RANK];
    for (int c = 0; c < copy.active_count; c++) {
        const double length = sqrt((double)find_direction(&copy, copy.active[c], 0));
        memcpy(gradients[c], copy.direction, sizeof copy.direction);
        memcpy(columns[c], column(&copy, c), (size_t)c * sizeof(real));
        columns[c][c] = 1 / column(&copy, c)[c];
        for (int d = 0; d <= c; d++) {
            const double miss = product(columns[c], columns[d], d + 1) - product(gradients[c], gradients[d], MPC_MOVES);
            REQUIRE(fabs(miss) <= NEAR * length * sqrt(product(gradients[d], gradients[d], MPC_MOVES)));
        }
    }
}

/* Every row is tested here, with no shortcut. */
static int misses_a_row(void)
{
    for (int r = 0; r < RUN_COUNT; r++) {
        const run_table *run = &RUNS[r];
        for (int slot = 0; run->kind != SOFT_LIMIT && slot < (run->end - run->first) * run->rows; slot++) {
            const int k = run->first + slot / run->rows, j = slot % run->rows;
            const real value = row_value(run, k, j, copy.plan);
            const real margin = period_at(run, k)->share * copy.rounding[run->limit];
            const int exact = is_fixed(&copy, run, k, j) && is_zero(&copy, run, k, j);
            const real beyond = larger(excess(&copy, run, k, j, 0, value), excess(&copy, run, k, j, 1, value));
            if (beyond + (exact ? 0 : margin) > 0) return 1;
        }
    }
    return 0;
}

static int the_check_agrees_with_a_test_of_every_row(double spread)
{
    for (int i = 0; i < MPC_MOVES; i++) copy.moves[i] += (real)(spread * draw()) * TYPICAL_MOVE;
    forward(&copy, copy.moves, 1, STAGES, copy.plan);
    const int passed = passes(&copy, STAGES, 1);
    REQUIRE(passed == !misses_a_row());
    return passed;
}

static void bad_input_changes_nothing(void)
{
    real y[MPC_MEASUREMENTS] = {0}, u[MPC_INPUTS] = {7};
    y[rand() % MPC_MEASUREMENTS] = rand() % 2 ? (real)NAN : rand() % 2 ? -(real)INFINITY : (real)1e20;
    memcpy(&copy, &work, sizeof work);
    REQUIRE(mpc_step(&copy, y, NULL, u) == MPC_BAD_INPUT && u[0] > 6 && !memcmp(&copy, &work, sizeof work));
}

int main(void)
{
    int statuses[MPC_BAD_INPUT + 1] = {0}, passed = 0, most_active = 0;
    for (int flight = 0; flight < 12; flight++) {
        real z[WIDTH] = {0}, next[N], y[MPC_MEASUREMENTS], u[MPC_INPUTS];
        mpc_init(&work);
        memcpy(z, FIRST_STATE, sizeof FIRST_STATE);
        for (int step = 0; step < 25; step++) {
            const int wild = flight >= 8 && step % 5 == 4;
            for (int i = 0; i < MPC_MEASUREMENTS; i++) {
                y[i] = OBSERVER ? dot(SENSOR[i], z, N) + SENSOR[i][N] : z[i];
                if (wild) y[i] = (real)(draw() * pow(10, rand() % 15));
            }
            work.max_iterations = flight % 2 ? 100 : rand() % 8 - 1;
            statuses[mpc_step(&work, y, NULL, u)]++;
            REQUIRE(work.iterations <= work.max_iterations || !work.iterations);
            REQUIRE(moderate(u, MPC_INPUTS));
            bad_input_changes_nothing();
            if (flight < 8) {
                the_backward_sweep_is_the_transpose_of_the_forward_one();
                the_factor_is_that_of_the_active_gradients();
                passed += the_check_agrees_with_a_test_of_every_row(pow(10, -rand() % 8));
                most_active = work.active_count > most_active ? work.active_count : most_active;
            }
            memcpy(z + N, u, sizeof u);
            advance(0, z, next);
            memcpy(z, next, sizeof next);
        }
    }
    REQUIRE(statuses[MPC_GUARANTEED] && statuses[MPC_FALLBACK] && statuses[MPC_NO_PLAN]);
    REQUIRE(passed > 0 && passed < 200 && most_active > 2);
    return 0;
}
