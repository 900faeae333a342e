/* ---- How the tables are laid out ----
 *
 * A stage is one period. It has a state s, of size N, and a control u, of size M. The state includes the controls
 * that are remembered for rates and delays. A plan is [s; u] for each of STAGES stages. Those after HORIZON follow
 * the terminal feedback u = sums - FEEDBACK s, whose M sums come last.
 *
 * Over one period, a limit lies between the least and the largest of some rows on that stage's [s; u]: its
 * Bernstein coefficients. A run is a range of stages in which a limit has the same rows.
 */

typedef mpc_real real;

typedef struct {
    int first, end;   /* its stages, without `end` */
    int row, rows;    /* the first of its entries in ROWS, and their number */
    int period;       /* the first of its entries in PERIODS; there is one for each stage */
    int slot;         /* the first of its slots; there is one for each row of each stage */
    int shift;        /* the first of its entries in work->shift, two for each slot; -1 if no parameter moves it */
    int fixed[2];     /* how many of its first slots the start alone decides, by work->choosing */
    int limit;        /* its entry in LIMITS */
    int kind;         /* one of the three below */
    int entry, ahead; /* if entry >= 0, the limit goes from gain * z[entry] to gain * z[entry + ahead] in a period */
    real gain;
    real bounds[2];   /* the tightest of its rows' */
    real retreat;     /* the largest of its rows' retreats from the tube; PERIOD_RETREATS has that of each period */
} run_table;

enum { INPUT_LIMIT, STATE_LIMIT, SOFT_LIMIT }; /* the kinds of run */

typedef struct {
    real bounds[2]; /* on the row's value, and on minus that */
    real price;     /* of a unit of excess, for a soft limit */
    real phase;     /* from 0 to 1: where in the period the row has most weight */
    int normal;     /* its entry in NORMALS */
} row_table;

typedef struct {
    real share;  /* of the limit's rounding error that can have built up by this stage */
    real weight; /* 1 over how far a unit move shifts the rows */
} period_table;

/* Each is a row on the sizes of [s; u; 1]. */
typedef struct {
    real rounding[MPC_WIDTH + 1];  /* bounds the distance of a computed row from the exact one */
    real bend[MPC_WIDTH + 1];      /* bounds how far a row lies beyond the values at the period's ends */
    real tolerance[MPC_WIDTH + 1]; /* what the solver can resolve */
} limit_table;

/* An entry of a sparse matrix on theta = [1; the parameters; the first state; the nudge]. */
typedef struct {
    int place, source;
    real value;
} term_table;

/* A limit on the control that a step returns, and its row on that control. */
typedef struct {
    mpc_condition condition;
    real normal[MPC_INPUTS];
} clip_table;
