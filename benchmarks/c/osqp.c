/* OSQP's generated solver, from its last answer moved on by one period. The control is clipped to its limits. */
#include "osqp.h"

#include "plant.h"
#include "tables.h"
#include "workspace.h"

enum { STAGE = STATES + INPUTS, COUNT = sizeof LOWER / sizeof *LOWER, TIES = (PERIODS + 1) * STATES };

static number lower[COUNT], upper[COUNT];

void set_up(void)
{
    for (int i = 0; i < COUNT; i++) lower[i] = LOWER[i], upper[i] = UPPER[i];
}

static void move_on(number *values, int count, int by)
{
    for (int i = by; i < count; i++) values[i - by] = values[i];
}

int control(const number *x, number *u)
{
    for (int i = 0; i < STATES; i++) lower[i] = upper[i] = x[i];
    osqp_update_data_vec(&solver, 0, lower, upper);
    osqp_solve(&solver);
    const int solved = solver.info->status_val == OSQP_SOLVED;
    number *stages = solver.solution->x, *duals = solver.solution->y;
    for (int i = 0; i < INPUTS; i++) {
        const number found = stages[STATES + i], least = LOWER[TIES + STATES + i], most = UPPER[TIES + STATES + i];
        u[i] = found < least ? least : found > most ? most : found;
    }
    move_on(stages, COUNT - TIES, STAGE);
    move_on(duals, TIES, STATES);
    move_on(duals + TIES, COUNT - TIES, STAGE);
    osqp_warm_start(&solver, stages, duals);
    return solved;
}
