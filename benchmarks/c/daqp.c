/* DAQP's inner solver alone, with all that does not depend on the state in constant tables. In whitened controls w it
 * finds the least |w| with LOWER <= [BOX; ROWS] w + DRIFT x <= UPPER, from the last step's active set. */
#include "daqp.h"

#include "plant.h"
#include "tables.h"

enum { SIZE = sizeof FIRST / sizeof *FIRST / INPUTS, COUNT = sizeof LOWER / sizeof *LOWER };

static number lower[COUNT], upper[COUNT], values[COUNT], w[SIZE], previous[SIZE], factor[(SIZE + 1) * (SIZE + 2) / 2];
static number multipliers[SIZE + 1], targets[SIZE + 1], diagonal[SIZE + 1], forward[SIZE + 1], backward[SIZE + 1];
static int senses[COUNT], active[SIZE + 1];
static DAQPSettings settings;
static DAQPWorkspace solver;

void set_up(void)
{
    const int single = sizeof(number) < sizeof(double);
    settings.primal_tol = single ? 1e-5 : 1e-9, settings.dual_tol = single ? 1e-6 : DAQP_DEFAULT_DUAL_TOL;
    settings.zero_tol = single ? 1e-6 : DAQP_DEFAULT_ZERO_TOL;
    settings.sing_tol = single ? 1e-6 : DAQP_DEFAULT_SING_TOL;
    settings.pivot_tol = single ? 1e-4 : DAQP_DEFAULT_PIVOT_TOL, settings.progress_tol = DAQP_DEFAULT_PROG_TOL;
    settings.refactor_tol = DAQP_DEFAULT_REFACTOR_TOL, settings.cycle_tol = DAQP_DEFAULT_CYCLE_TOL;
    settings.iter_limit = 2000, settings.fval_bound = 1e30;
    solver.settings = &settings, solver.n = solver.ms = SIZE, solver.m = COUNT, solver.sing_ind = DAQP_EMPTY_IND;
    solver.Rinv = (number *)BOX, solver.M = (number *)ROWS, solver.scaling = (number *)SCALES;
    solver.dlower = lower, solver.dupper = upper, solver.Mu = values, solver.sense = senses, solver.WS = active;
    solver.x = solver.u = w, solver.xold = previous, solver.lam = multipliers, solver.lam_star = targets;
    solver.L = factor, solver.D = diagonal, solver.xldl = forward, solver.zldl = backward;
}

int control(const number *x, number *u)
{
    for (int row = 0; row < COUNT; row++) {
        number offset = 0;
        for (int j = 0; j < STATES; j++) offset += DRIFT[row * STATES + j] * x[j];
        lower[row] = LOWER[row] - offset, upper[row] = UPPER[row] - offset;
    }
    solver.state = solver.reuse_ind = 0;
    const int solved = daqp_ldp(&solver) > 0;
    for (int i = 0; i < INPUTS; i++) {
        number sum = 0;
        for (int j = 0; j < STATES; j++) sum += GAIN[i * STATES + j] * x[j];
        for (int j = 0; j < SIZE; j++) sum += FIRST[i * SIZE + j] * w[j];
        u[i] = sum;
    }
    if (!solved) {
        daqp_deactivate_constraints(&solver);
        reset_daqp_workspace(&solver);
    }
    return solved;
}
