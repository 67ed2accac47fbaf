//go:build !purego

#include "textflag.h"

// Each register holds one word of all sixteen lanes. Z0-Z7 are the working
// variables, Z8-Z10 scratch, Z11 the byte-swap mask. The message schedule's
// names follow the order that the transposition leaves the words in.
#define W0 Z16
#define W1 Z18
#define W2 Z17
#define W3 Z19
#define W4 Z20
#define W5 Z22
#define W6 Z21
#define W7 Z23
#define W8 Z24
#define W9 Z26
#define W10 Z25
#define W11 Z27
#define W12 Z28
#define W13 Z30
#define W14 Z29
#define W15 Z31

// Truth tables for VPTERNLOGD.
#define XOR3 $0x96
#define CHOOSE $0xCA
#define MAJORITY $0xE8

#define LOAD(row) \
	VMOVDQU32 (R8), row;     \
	VPSHUFB   Z11, row, row; \
	ADDQ      DX, R8

#define LOAD4(a, b, c, d) LOAD(a); LOAD(b); LOAD(c); LOAD(d)

#define UNPACK(low, high, a, b) \
	low       b, a, Z8; \
	high      b, a, b;  \
	VMOVDQA32 Z8, a

// WORDS transposes the 4x4 words in each quarter of four registers.
#define WORDS(a, b, c, d) \
	UNPACK(VPUNPCKLDQ, VPUNPCKHDQ, a, b);   \
	UNPACK(VPUNPCKLDQ, VPUNPCKHDQ, c, d);   \
	UNPACK(VPUNPCKLQDQ, VPUNPCKHQDQ, a, c); \
	UNPACK(VPUNPCKLQDQ, VPUNPCKHQDQ, b, d)

#define DEAL(a, b) \
	VSHUFI32X4 $0x88, b, a, Z8; \
	VSHUFI32X4 $0xDD, b, a, b;  \
	VMOVDQA32  Z8, a

// QUARTERS transposes the 4x4 quarters of four registers.
#define QUARTERS(a, b, c, d) DEAL(a, b); DEAL(c, d); DEAL(a, c); DEAL(b, d)

// SIGMA adds to sum two rotations of x and a third rotation or shift, xored.
#define SIGMA(x, r1, r2, third, r3, sum) \
	VPRORD     $r1, x, Z8;        \
	VPRORD     $r2, x, Z9;        \
	third      $r3, x, Z10;       \
	VPTERNLOGD XOR3, Z10, Z9, Z8; \
	VPADDD     Z8, sum, sum

// MIX adds to sum a bitwise function of x, y and z.
#define MIX(table, x, y, z, sum) \
	VMOVDQA32  x, Z8;           \
	VPTERNLOGD table, z, y, Z8; \
	VPADDD     Z8, sum, sum

#define ROUND(a, b, c, d, e, f, g, h, w, i) \
	VPADDD.BCST (4*i)(R9), h, h;    \
	VPADDD      w, h, h;            \
	MIX(CHOOSE, e, f, g, h);        \
	SIGMA(e, 6, 11, VPRORD, 25, h); \
	VPADDD      h, d, d;            \
	MIX(MAJORITY, a, b, c, h);      \
	SIGMA(a, 2, 13, VPRORD, 22, h)

// SCHEDULE turns word t of the schedule into word t+16.
#define SCHEDULE(w0, w1, w9, w14) \
	SIGMA(w1, 7, 18, VPSRLD, 3, w0); \
	VPADDD w9, w0, w0;               \
	SIGMA(w14, 17, 19, VPSRLD, 10, w0)

#define FEED(i, v) \
	VPADDD    (64*i)(DI), v, v; \
	VMOVDQU32 v, (64*i)(DI)

DATA byteSwap<>+0(SB)/8, $0x0405060700010203
DATA byteSwap<>+8(SB)/8, $0x0c0d0e0f08090a0b
GLOBL byteSwap<>(SB), RODATA|NOPTR, $16

// func compress(s *State, data *byte, stride, blocks int)
TEXT ·compress(SB), NOSPLIT, $0-32
	MOVQ s+0(FP), DI
	MOVQ data+8(FP), SI
	MOVQ stride+16(FP), DX
	MOVQ blocks+24(FP), CX
	VBROADCASTI32X4 byteSwap<>(SB), Z11
	VMOVDQU32 0(DI), Z0
	VMOVDQU32 64(DI), Z1
	VMOVDQU32 128(DI), Z2
	VMOVDQU32 192(DI), Z3
	VMOVDQU32 256(DI), Z4
	VMOVDQU32 320(DI), Z5
	VMOVDQU32 384(DI), Z6
	VMOVDQU32 448(DI), Z7

block:
	MOVQ SI, R8
	LOAD4(Z16, Z17, Z18, Z19)
	LOAD4(Z20, Z21, Z22, Z23)
	LOAD4(Z24, Z25, Z26, Z27)
	LOAD4(Z28, Z29, Z30, Z31)
	WORDS(Z16, Z17, Z18, Z19)
	WORDS(Z20, Z21, Z22, Z23)
	WORDS(Z24, Z25, Z26, Z27)
	WORDS(Z28, Z29, Z30, Z31)
	QUARTERS(Z16, Z20, Z24, Z28)
	QUARTERS(Z17, Z21, Z25, Z29)
	QUARTERS(Z18, Z22, Z26, Z30)
	QUARTERS(Z19, Z23, Z27, Z31)
	LEAQ ·roundConstants(SB), R9
	MOVQ $4, BX

rounds:
	ROUND(Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7, W0, 0)
	ROUND(Z7, Z0, Z1, Z2, Z3, Z4, Z5, Z6, W1, 1)
	ROUND(Z6, Z7, Z0, Z1, Z2, Z3, Z4, Z5, W2, 2)
	ROUND(Z5, Z6, Z7, Z0, Z1, Z2, Z3, Z4, W3, 3)
	ROUND(Z4, Z5, Z6, Z7, Z0, Z1, Z2, Z3, W4, 4)
	ROUND(Z3, Z4, Z5, Z6, Z7, Z0, Z1, Z2, W5, 5)
	ROUND(Z2, Z3, Z4, Z5, Z6, Z7, Z0, Z1, W6, 6)
	ROUND(Z1, Z2, Z3, Z4, Z5, Z6, Z7, Z0, W7, 7)
	ROUND(Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7, W8, 8)
	ROUND(Z7, Z0, Z1, Z2, Z3, Z4, Z5, Z6, W9, 9)
	ROUND(Z6, Z7, Z0, Z1, Z2, Z3, Z4, Z5, W10, 10)
	ROUND(Z5, Z6, Z7, Z0, Z1, Z2, Z3, Z4, W11, 11)
	ROUND(Z4, Z5, Z6, Z7, Z0, Z1, Z2, Z3, W12, 12)
	ROUND(Z3, Z4, Z5, Z6, Z7, Z0, Z1, Z2, W13, 13)
	ROUND(Z2, Z3, Z4, Z5, Z6, Z7, Z0, Z1, W14, 14)
	ROUND(Z1, Z2, Z3, Z4, Z5, Z6, Z7, Z0, W15, 15)
	DECQ BX
	JZ   feed
	SCHEDULE(W0, W1, W9, W14)
	SCHEDULE(W1, W2, W10, W15)
	SCHEDULE(W2, W3, W11, W0)
	SCHEDULE(W3, W4, W12, W1)
	SCHEDULE(W4, W5, W13, W2)
	SCHEDULE(W5, W6, W14, W3)
	SCHEDULE(W6, W7, W15, W4)
	SCHEDULE(W7, W8, W0, W5)
	SCHEDULE(W8, W9, W1, W6)
	SCHEDULE(W9, W10, W2, W7)
	SCHEDULE(W10, W11, W3, W8)
	SCHEDULE(W11, W12, W4, W9)
	SCHEDULE(W12, W13, W5, W10)
	SCHEDULE(W13, W14, W6, W11)
	SCHEDULE(W14, W15, W7, W12)
	SCHEDULE(W15, W0, W8, W13)
	ADDQ $64, R9
	JMP  rounds

feed:
	FEED(0, Z0)
	FEED(1, Z1)
	FEED(2, Z2)
	FEED(3, Z3)
	FEED(4, Z4)
	FEED(5, Z5)
	FEED(6, Z6)
	FEED(7, Z7)
	ADDQ $64, SI
	DECQ CX
	JNZ  block
	VZEROUPPER
	RET
