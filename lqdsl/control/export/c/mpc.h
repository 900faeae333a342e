#ifndef MPC_H
#define MPC_H

#ifdef __cplusplus
extern "C" {
#endif

#include "sizes.h"

typedef enum {
    MPC_GUARANTEED, /* u starts a new plan, which passed the check: it keeps the hard limits at every instant */
    MPC_FALLBACK,   /* no new plan was finished; u goes on with the last one, which passed the check again */
    MPC_NO_PLAN,    /* nothing is promised; u is the best that was found, moved into the inputs' limits */
    MPC_BAD_INPUT   /* a number is NaN, or 1e15 or more in size; u and the workspace are as they were */
} mpc_status;

/* One side of one row of a limit, in one period. */
typedef struct {
    unsigned short run, stage, row;
    short side;
} mpc_condition;

/* All that changes from step to step. It holds no pointer, so it may be copied. */
typedef struct {
    /* You may set these between steps. */
    int max_iterations;           /* of the solver in one step */
    mpc_real applied[MPC_INPUTS]; /* the control that followed the last step; overwrite it if the actuator differed */
    int continuing;               /* whether `applied` is known; if not, the step may choose the control before it */

    /* You may read these after a step. */
    int iterations;                /* that the step took */
    int consistent;                /* 0 once a measurement has contradicted the declared bounds, until mpc_init */
    mpc_real estimate[MPC_STATES]; /* the state that the plan starts from; set it before the first step if an
                                      observer is to start elsewhere than declared */
    mpc_real plan[MPC_PLAN];       /* stage after stage: the state, the remembered controls, the control */

    /* The rest is private. */
    int started, choosing, recovering, periods_left, active_count;
    mpc_real fade, ramp, looseness, urgency;
    mpc_real start[MPC_WIDTH], size[MPC_WIDTH + 1], theta[MPC_THETA], offsets[MPC_OFFSETS];
    mpc_real rounding[MPC_LIMITS], bend[MPC_LIMITS], tolerance[MPC_LIMITS];
    mpc_real shift[MPC_SHIFTS], largest_shift[MPC_SHIFTED_RUNS];
    mpc_real kept[MPC_MOVES], optimum[MPC_MOVES], moves[MPC_MOVES], direction[MPC_MOVES], sweep[MPC_PLAN];
    mpc_real factor[MPC_TRIANGLE];
    mpc_real multipliers[MPC_RANK], projection[MPC_RANK], exchange[MPC_RANK], scratch[MPC_RANK];
    mpc_real sines[MPC_RANK];
    mpc_condition active[MPC_RANK];
    unsigned char exceeded[MPC_YIELDING];
} mpc_workspace;

/* The values that the parameters were declared with. */
extern const mpc_parameters mpc_defaults;

/* Call this before the first step, and to start again. */
void mpc_init(mpc_workspace *work);

/* Call this once in each period, with y[MPC_MEASUREMENTS]. It writes u[MPC_INPUTS].
 * `values` may be NULL, for mpc_defaults. */
mpc_status mpc_step(mpc_workspace *work, const mpc_real *y, const mpc_parameters *values, mpc_real *u);

#ifdef __cplusplus
}
#endif

#endif
