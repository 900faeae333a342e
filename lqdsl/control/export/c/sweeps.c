/* ---- Sweeps over the stages ----
 *
 * A plan is given by its moves w: u_k = GAINS_k s_k + BIAS_k + ROOTS_k w_k. These gains are Riccati's, so the cost
 * is |w - optimum|^2 / 2 plus a constant. A row's gradient in w is never stored: a backward sweep finds it.
 */

/* The loops over a stage are short and of known length. Unrolled, they keep their sums in registers. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8 && !defined(__OPTIMIZE_SIZE__)
#define UNROLLED _Pragma("GCC unroll 24")
enum { UNROLLS = WIDTH <= 24 };
#else
#define UNROLLED
enum { UNROLLS = 0 };
#endif

/* In unrolled code, the compiler leaves out the zeros of a constant, sparse flow. */
static inline int counts(real entry) { return !(UNROLLS && SPARSE) || entry < 0 || entry > 0; }

static inline real larger(real a, real b) { return a > b ? a : b; }

static inline real smaller(real a, real b) { return a < b ? a : b; }

static inline real dot(const real *a, const real *b, int count)
{
    real sum = 0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

static inline real dot_state(const real *a, const real *s)
{
    real sum = a[0] * s[0];
    UNROLLED for (int i = 1; i < N; i++) sum += a[i] * s[i];
    return sum;
}

static inline real dot_stage(const real *a, const real *z)
{
    real sum = a[0] * z[0];
    UNROLLED for (int i = 1; i < WIDTH; i++) sum += a[i] * z[i];
    return sum;
}

/* The state that follows stage k, which is z. `one` is 1 for a plan, and 0 for a change of a plan. */
static inline void flow(int k, const real *restrict z, real one, real *restrict next)
{
    const real(*columns)[N] = FLOW_COLUMNS[VARYING ? k : 0];
    real s[N];
    UNROLLED for (int i = 0; i < N; i++) s[i] = DRIFTS ? one * columns[WIDTH][i] : 0;
    UNROLLED for (int j = 0; j < WIDTH; j++) {
        UNROLLED for (int i = 0; i < N; i++) if (counts(columns[j][i])) s[i] += columns[j][i] * z[j];
    }
    UNROLLED for (int i = 0; i < N; i++) next[i] = s[i];
}

/* The same for a plan, outside the solver's loops, where one copy of the code is enough. */
static void advance(int k, const real *z, real *next) { flow(k, z, 1, next); }

/* The inputs of stage z, under the law u = sums - FEEDBACK s. */
static inline void apply_feedback(real *restrict z, const real *restrict sums)
{
    for (int i = 0; i < M; i++) z[N + i] = sums[i] - dot_state(FEEDBACK[i], z);
}

/* The sums for which that law gives stage z. */
static inline void find_sums(const real *restrict z, real *restrict sums)
{
    for (int i = 0; i < M; i++) sums[i] = z[N + i] + dot_state(FEEDBACK[i], z);
}

/* The first stage has a policy of its own in a step that chooses the control before it. */
static inline int policy_at(const mpc_workspace *work, int k) { return FREE && !k && work->choosing ? HORIZON + 1 : k; }

/* The first stages of the plan z with these moves or, if `one` is 0, of its change by them. */
static void forward(const mpc_workspace *work, const real *restrict moves, real one, int stages, real *z)
{
    real *sums = z + STAGES * WIDTH; /* of the terminal feedback */
    for (int i = 0; i < N; i++) z[i] = one * work->start[i];
    for (int i = 0; FREE && i < N; i++) { /* the entries of the start that a plan chooses */
        z[i] = one * dot_state(START_GAINS[work->choosing][i], work->start);
        z[i] += dot(START_ROOTS[work->choosing][i], moves + CONTROLS, FREE);
    }
    for (int k = 0; k < stages; k++, z += WIDTH, moves += k <= HORIZON ? M : 0) {
        if (!TERMINAL || k <= HORIZON) {
            const int own = policy_at(work, k);
            real u[M];
            UNROLLED for (int i = 0; i < M; i++) {
                u[i] = dot_state(GAINS[own][i], z) + (DRIFTS ? one * BIAS[own][i] : 0);
                UNROLLED for (int j = 0; j < M; j++) u[i] += ROOTS[own][i][j] * moves[j];
            }
            UNROLLED for (int i = 0; i < M; i++) z[N + i] = u[i];
            if (TERMINAL && k == HORIZON) find_sums(z, sums);
        } else {
            apply_feedback(z, sums);
        }
        if (k + 1 < stages) flow(k, z, one, z + WIDTH);
    }
}

/* Subtract from `moves` the gradient of a linear function of a plan, whose rows on the stages are in work->sweep. */
static void backward(const mpc_workspace *work, int stages, real *restrict moves)
{
    real costate[N] = {0}, on_sums[M] = {0};
    for (int k = stages - 1; k >= 0; k--) {
        real g[WIDTH];
        UNROLLED for (int j = 0; j < WIDTH; j++) g[j] = work->sweep[k * WIDTH + j];
        UNROLLED for (int i = 0; i < N; i++) {
            const real *row = FLOW_ROWS[VARYING && k < HORIZON ? k : 0][i];
            UNROLLED for (int j = 0; j < WIDTH; j++) if (counts(row[j])) g[j] += row[j] * costate[i];
        }
        for (int i = 0; TERMINAL && k >= HORIZON && i < M; i++) {
            const real pull = k > HORIZON ? -g[N + i] : on_sums[i];
            UNROLLED for (int j = 0; j < N; j++) g[j] += FEEDBACK[i][j] * pull;
            if (k > HORIZON) on_sums[i] -= pull;
            else g[N + i] += pull;
        }
        if (!TERMINAL || k <= HORIZON) {
            const int own = policy_at(work, k);
            UNROLLED for (int i = 0; i < M; i++) {
                UNROLLED for (int j = 0; j < N; j++) g[j] += GAINS[own][i][j] * g[N + i];
                UNROLLED for (int j = 0; j < M; j++) moves[k * M + j] -= ROOTS[own][i][j] * g[N + i];
            }
        }
        UNROLLED for (int j = 0; j < N; j++) costate[j] = g[j];
    }
    for (int i = 0; FREE && i < N; i++) {
        for (int j = 0; j < FREE; j++) moves[CONTROLS + j] -= START_ROOTS[work->choosing][i][j] * costate[i];
    }
}

static void clear_sweep(mpc_workspace *work, int stages)
{
    memset(work->sweep, 0, (size_t)stages * WIDTH * sizeof(real));
}

/* The moves of the cheapest plan if there were no limits. */
static void find_optimum(mpc_workspace *work)
{
    clear_sweep(work, HORIZON + 1);
    for (int i = 0; i < PULL_COUNT; i++) work->sweep[PULLS[i].place] += PULLS[i].value * work->theta[PULLS[i].source];
    memset(work->optimum, 0, sizeof work->optimum);
    backward(work, HORIZON + 1, work->optimum);
}
