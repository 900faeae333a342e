/* ---- The check ----
 *
 * A plan is safe if it came from flow(), stage after stage, if fits() holds, and if scan() finds no row missed.
 * Each row is tested with a margin that bounds every rounding error behind it, for any order of summation: that of
 * the measurement, the observer, the tables, the flow and the test itself. No claim rests on the solver.
 */

/* Magnitudes compare as integers do, and NaN is above all. So no compiler flag can hide one. */
static inline bits magnitude(real value)
{
    bits pattern;
    memcpy(&pattern, &value, sizeof pattern);
    return pattern & (bits)-1 >> 1;
}

static int moderate(const real *values, int count)
{
    int all = 1;
    for (int i = 0; i < count; i++) all &= magnitude(values[i]) < magnitude((real)1e15);
    return all;
}

/* Whether the first stages of the plan stay within the sizes that the margins are for. */
static int fits(const mpc_workspace *work, int stages)
{
    bits signs = 0;
    for (const real *z = work->plan; z < work->plan + stages * WIDTH; z += WIDTH) {
        UNROLLED for (int i = 0; i < WIDTH; i++) signs |= magnitude(work->size[i]) - magnitude(z[i]);
    }
    return signs <= (bits)-1 >> 1;
}

/* Make the sizes cover these stages. It returns 0, and does nothing, if they are beyond all reason. */
static int cover(mpc_workspace *work, const real *z, int stages)
{
    if (!moderate(z, stages * WIDTH)) return 0;
    for (int k = 0; k < stages; k++, z += WIDTH) {
        for (int i = 0; i < WIDTH; i++) {
            if (FABS(z[i]) > work->size[i]) work->size[i] = 2 * FABS(z[i]);
        }
    }
    return 1;
}

/* Call this whenever the sizes change. */
static void find_margins(mpc_workspace *work)
{
    for (int i = 0; i < MPC_LIMITS; i++) {
        work->rounding[i] = dot_stage(LIMITS[i].rounding, work->size) + LIMITS[i].rounding[WIDTH];
        work->bend[i] = dot_stage(LIMITS[i].bend, work->size) + LIMITS[i].bend[WIDTH];
        work->tolerance[i] = dot_stage(LIMITS[i].tolerance, work->size) + LIMITS[i].tolerance[WIDTH];
    }
}

/* What the parameters add to each side of each row, rounded up. */
static void find_shifts(mpc_workspace *work)
{
    memset(work->shift, 0, sizeof work->shift);
    for (int i = 0; i < TERM_COUNT; i++) {
        const real term = TERMS[i].value * work->theta[TERMS[i].source];
        work->shift[TERMS[i].place] += term + TERM_ROUNDING * FABS(term);
    }
    for (int r = 0; r < RUN_COUNT; r++) {
        const run_table *run = &RUNS[r];
        for (int i = 0; run->shift >= 0 && i < 2 * (run->end - run->first) * run->rows; i++) {
            real *largest = &work->largest_shift[2 * r + i % 2];
            *largest = i < 2 ? work->shift[run->shift + i] : larger(*largest, work->shift[run->shift + i]);
        }
    }
}

static inline const period_table *period_at(const run_table *run, int k)
{
    return &PERIODS[run->period + k - run->first];
}

static inline int is_fixed(const mpc_workspace *work, const run_table *run, int k, int j)
{
    return (k - run->first) * run->rows + j < run->fixed[work->choosing];
}

static inline real row_value(const run_table *run, int k, int j, const real *z)
{
    return dot_stage(NORMALS[ROWS[run->row + j].normal], z + k * WIDTH);
}

/* By how much a row with this value passes its bound, the tube included. Side 0 is the upper one. */
static inline real excess(const mpc_workspace *work, const run_table *run, int k, int j, int side, real value)
{
    const int place = (k - run->first) * run->rows + j;
    real beyond = (side ? -value : value) - ROWS[run->row + j].bounds[side];
    if (TUBE) beyond += RETREATS[run->slot + place];
    if (FADING) beyond += work->fade * FADING_RETREATS[run->slot + place];
    if (TERM_COUNT && run->shift >= 0) beyond += work->shift[run->shift + 2 * place + side];
    return beyond;
}

/* Whether each term of a row is a 0 that was given. Such a row has no rounding, so it may lie on its bound. */
static int is_zero(const mpc_workspace *work, const run_table *run, int k, int j)
{
    const real *normal = NORMALS[ROWS[run->row + j].normal], *z = work->plan + k * WIDTH;
    int zero = run->kind == INPUT_LIMIT ? k <= MEMORY : !k && !OBSERVER;
    for (int i = 0; i < WIDTH; i++) zero &= !magnitude(normal[i]) || !magnitude(z[i]);
    return zero;
}

/* A cushion grows with time, so that the next step finds room for this step's plan. It is never negative. */
static inline real cushion(const mpc_workspace *work, const run_table *run, int k, real phase)
{
    const real time = (real)k + phase, late = TERMINAL ? larger(time - HORIZON, 0) : 0;
    return work->ramp * work->looseness * work->tolerance[run->limit] * (time - late * (1 - LATE_RAMP) + (real)0.5);
}

typedef struct {
    int missed;          /* whether a row is missed that a move can shift */
    int starts_outside;  /* whether one is missed that the start alone decides */
    mpc_condition worst; /* of the former, the one that takes the longest move to mend */
    real distance;       /* the length of that move */
} findings;

static inline void note_miss(findings *found, int r, int k, int j, int side, real distance)
{
    if (!found->missed || distance > found->distance) {
        found->worst = (mpc_condition){(unsigned short)r, (unsigned short)k, (unsigned short)j, (short)side};
        found->distance = distance;
    }
    found->missed = 1;
}

/* Whether a limit on one entry is this far inside its bounds, from the start of stage `first` to that of stage `end`.
 * Its values at the samples show that for most periods, and for most whole runs. */
static inline int well_inside(const mpc_workspace *work, int r, int first, int end, real distance)
{
    const run_table *run = &RUNS[r];
    if (run->entry < 0) return 0;
    const real *z = work->plan + first * WIDTH + run->entry;
    real highest = run->gain * z[(end - first - 1) * WIDTH + run->ahead], lowest = highest;
    for (int k = first; k < end; k++, z += WIDTH) {
        highest = larger(run->gain * *z, highest);
        lowest = smaller(run->gain * *z, lowest);
    }
    if (TERM_COUNT && run->shift >= 0) highest += work->largest_shift[2 * r], lowest -= work->largest_shift[2 * r + 1];
    distance += work->bend[run->limit];
    return highest + distance <= run->bounds[0] && distance - lowest <= run->bounds[1];
}

/* Test the hard limits up to a kind, in the first stages, with `caution` >= 1 times the margins for rounding. */
static findings scan(const mpc_workspace *work, int kind, int stages, real caution)
{
    /* A row that the start decides had the full margins in an earlier plan, if there was one. */
    const real settled = work->started && work->periods_left ? 1 : caution;
    findings found = {0, 0, {0, 0, 0, 0}, 0};
    for (int r = 0; r < RUN_COUNT; r++) {
        const run_table *run = &RUNS[r];
        const int end = run->end < stages ? run->end : stages;
        const real rounding = work->rounding[run->limit];
        if (run->kind > kind || end <= run->first) continue;
        const real widest = caution * rounding + cushion(work, run, end, 0) + run->retreat;
        if (well_inside(work, r, run->first, end, widest)) continue;
        for (int k = run->first; k < end; k++) {
            const period_table *period = period_at(run, k);
            const real margin = period->share * rounding, most = caution * margin + cushion(work, run, k, 1);
            if (well_inside(work, r, k, k + 1, most + (TUBE ? PERIOD_RETREATS[period - PERIODS] : 0))) continue;
            for (int j = 0; j < run->rows; j++) {
                const real value = row_value(run, k, j, work->plan);
                const real upper = excess(work, run, k, j, 0, value), lower = excess(work, run, k, j, 1, value);
                if (upper + most <= 0 && lower + most <= 0) continue;
                const real beyond = larger(upper, lower);
                if (is_fixed(work, run, k, j)) {
                    found.starts_outside |= !(beyond + (is_zero(work, run, k, j) ? 0 : k ? settled : 1) * margin <= 0);
                } else {
                    const real miss = beyond + caution * margin + cushion(work, run, k, ROWS[run->row + j].phase);
                    if (!(miss <= 0)) note_miss(&found, r, k, j, lower > upper, miss * period->weight);
                }
            }
        }
    }
    return found;
}

/* Whether the plan keeps every hard limit in its first stages. */
static int passes(mpc_workspace *work, int stages, real caution)
{
    if (!cover(work, work->plan, STAGES)) return 0;
    find_margins(work);
    work->ramp = 0;
    const findings found = scan(work, STATE_LIMIT, stages, caution);
    return !found.missed && !found.starts_outside;
}
