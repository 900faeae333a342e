/* No controller: the bytes of the loop alone. */
#include "plant.h"

void set_up(void) {}
int control(const number *x, number *u) { return u[0] = x[0], 0; }
