#include "mpc.h"
#include "plant.h"

static mpc_workspace work;

void set_up(void)
{
    mpc_init(&work);
#ifdef CAP
    work.max_iterations = CAP;
#endif
}

int control(const number *x, number *u) { return mpc_step(&work, x, 0, u) <= MPC_FALLBACK; }
