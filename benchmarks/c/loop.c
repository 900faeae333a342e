/* A closed loop on the exact model, in double precision. For each step it prints the time, whether the controller
 * solved, and [x; u]. The time is in seconds or, on QEMU's mps2-an386 with -icount shift=6, in instructions. */
#include <stdio.h>

#include "plant.h"

void set_up(void);
int control(const number *x, number *u);

#ifdef __arm__
struct timer { unsigned control, value, reload; };
#define TIMER ((volatile struct timer *)0x40000000)
#define CPACR (*(volatile unsigned *)0xE000ED88)
void _start(void);

static void on_reset(void)
{
    CPACR |= 0xF00000; /* switch the floating-point unit on */
    _start();
}

__attribute__((section(".vectors"), used)) void *const vectors[] = {(void *)0x20400000, (void *)on_reset};

static void start_clock(void) { TIMER->reload = TIMER->value = 0xFFFFFFFF, TIMER->control = 1; }
/* A tick takes 40 ns, and an instruction 64. */
static double read_clock(void) { return (0xFFFFFFFF - TIMER->value) * (40.0 / 64.0); }
#else
#include <sys/mman.h>
#include <time.h>
static double wall, own;

static double seconds(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

/* The wall clock is quicker to read, and the process's own leaves out the time of other programs. */
static void start_clock(void) { own = seconds(CLOCK_PROCESS_CPUTIME_ID), wall = seconds(CLOCK_MONOTONIC); }
static double read_clock(void)
{
    const double elapsed = seconds(CLOCK_MONOTONIC) - wall, used = seconds(CLOCK_PROCESS_CPUTIME_ID) - own;
    return elapsed < used ? elapsed : used;
}
#endif

static struct { double time, stage[STATES + INPUTS]; int solved; } steps[STEPS + 1];

int main(void)
{
#ifndef __arm__
    mlockall(MCL_CURRENT); /* a microcontroller has no page faults */
#endif
    set_up();
    for (int i = 0; i < STATES; i++) steps[0].stage[i] = START[i];
    for (int k = 0; k < STEPS; k++) {
        number x[STATES], u[INPUTS];
        for (int i = 0; i < STATES; i++) x[i] = (number)steps[k].stage[i];
        start_clock();
        steps[k].solved = control(x, u);
        steps[k].time = read_clock();
        for (int i = 0; i < INPUTS; i++) steps[k].stage[STATES + i] = u[i];
        for (int i = 0; i < STATES * (STATES + INPUTS); i++) {
            steps[k + 1].stage[i / (STATES + INPUTS)] += FLOW[i] * steps[k].stage[i % (STATES + INPUTS)];
        }
    }
    for (int k = 0; k < STEPS; k++) {
        printf("%.9g %d", steps[k].time, steps[k].solved);
        for (int i = 0; i < STATES + INPUTS; i++) printf(" %.17g", steps[k].stage[i]);
        printf("\n");
    }
    return 0;
}
