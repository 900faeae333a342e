# `make` exports the controller of cart.py, builds it with main.c, and runs the closed loop.
LQDSL ?= lqdsl
CFLAGS ?= -std=c99 -O2 -Wall -Wextra

run: build/cart
	build/cart

build/cart: main.c build/mpc.c
	$(CC) $(CFLAGS) -Ibuild -o $@ main.c build/mpc.c -lm

build/mpc.c: cart.py
	$(LQDSL) export cart.py -o build

clean:
	rm -rf build

.PHONY: run clean
