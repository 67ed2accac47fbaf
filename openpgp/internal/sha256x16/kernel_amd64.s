//go:build !purego

#include "textflag.h"

// Each register holds one word of every lane. VA-VH are the working variables,
// T0-T2 scratch, SWAP the byte-swap mask, and W0-W15 the message schedule.

#define VA Z0
#define VB Z1
#define VC Z2
#define VD Z3
#define VE Z4
#define VF Z5
#define VG Z6
#define VH Z7
#define T0 Z8
#define T1 Z9
#define T2 Z10
#define SWAP Z11

// The schedule's names follow the order that the transposition leaves the words in.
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

// LOAD fills row with big-endian words from a lane's input. SI is the list of
// inputs, and DX how far they have been read.
#define LOAD(lane, row) \
	MOVQ      (8*lane)(SI), R8;  \
	VMOVDQU32 (R8)(DX*1), row;   \
	VPSHUFB   SWAP, row, row

#define UNPACK(low, high, a, b) \
	low       b, a, T0; \
	high      b, a, b;  \
	VMOVDQA32 T0, a

// WORDS transposes the 4x4 words in each quarter of four registers.
#define WORDS(a, b, c, d) \
	UNPACK(VPUNPCKLDQ, VPUNPCKHDQ, a, b);   \
	UNPACK(VPUNPCKLDQ, VPUNPCKHDQ, c, d);   \
	UNPACK(VPUNPCKLQDQ, VPUNPCKHQDQ, a, c); \
	UNPACK(VPUNPCKLQDQ, VPUNPCKHQDQ, b, d)

// SIGMA adds to sum two rotations of x and a third rotation or shift, xored.
#define SIGMA(x, r1, r2, third, r3, sum) \
	VPRORD     $r1, x, T0;        \
	VPRORD     $r2, x, T1;        \
	third      $r3, x, T2;       \
	VPTERNLOGD XOR3, T2, T1, T0; \
	VPADDD     T0, sum, sum

// MIX adds to sum a bitwise function of x, y and z.
#define MIX(table, x, y, z, sum) \
	VMOVDQA32  x, T0;           \
	VPTERNLOGD table, z, y, T0; \
	VPADDD     T0, sum, sum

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

#define SIXTEEN_ROUNDS \
	ROUND(VA, VB, VC, VD, VE, VF, VG, VH, W0, 0); \
	ROUND(VH, VA, VB, VC, VD, VE, VF, VG, W1, 1); \
	ROUND(VG, VH, VA, VB, VC, VD, VE, VF, W2, 2); \
	ROUND(VF, VG, VH, VA, VB, VC, VD, VE, W3, 3); \
	ROUND(VE, VF, VG, VH, VA, VB, VC, VD, W4, 4); \
	ROUND(VD, VE, VF, VG, VH, VA, VB, VC, W5, 5); \
	ROUND(VC, VD, VE, VF, VG, VH, VA, VB, W6, 6); \
	ROUND(VB, VC, VD, VE, VF, VG, VH, VA, W7, 7); \
	ROUND(VA, VB, VC, VD, VE, VF, VG, VH, W8, 8); \
	ROUND(VH, VA, VB, VC, VD, VE, VF, VG, W9, 9); \
	ROUND(VG, VH, VA, VB, VC, VD, VE, VF, W10, 10); \
	ROUND(VF, VG, VH, VA, VB, VC, VD, VE, W11, 11); \
	ROUND(VE, VF, VG, VH, VA, VB, VC, VD, W12, 12); \
	ROUND(VD, VE, VF, VG, VH, VA, VB, VC, W13, 13); \
	ROUND(VC, VD, VE, VF, VG, VH, VA, VB, W14, 14); \
	ROUND(VB, VC, VD, VE, VF, VG, VH, VA, W15, 15)

#define SIXTEEN_WORDS \
	SCHEDULE(W0, W1, W9, W14); \
	SCHEDULE(W1, W2, W10, W15); \
	SCHEDULE(W2, W3, W11, W0); \
	SCHEDULE(W3, W4, W12, W1); \
	SCHEDULE(W4, W5, W13, W2); \
	SCHEDULE(W5, W6, W14, W3); \
	SCHEDULE(W6, W7, W15, W4); \
	SCHEDULE(W7, W8, W0, W5); \
	SCHEDULE(W8, W9, W1, W6); \
	SCHEDULE(W9, W10, W2, W7); \
	SCHEDULE(W10, W11, W3, W8); \
	SCHEDULE(W11, W12, W4, W9); \
	SCHEDULE(W12, W13, W5, W10); \
	SCHEDULE(W13, W14, W6, W11); \
	SCHEDULE(W14, W15, W7, W12); \
	SCHEDULE(W15, W0, W8, W13)

#define EACH_VARIABLE(op) \
	op(0, VA); op(1, VB); op(2, VC); op(3, VD); op(4, VE); op(5, VF); op(6, VG); op(7, VH)

#define FETCH(i, v) VMOVDQU32 (64*i)(DI), v

#define FEED(i, v) \
	VPADDD    (64*i)(DI), v, v; \
	VMOVDQU32 v, (64*i)(DI)

#define DEAL(a, b) \
	VSHUFI32X4 $0x88, b, a, T0; \
	VSHUFI32X4 $0xDD, b, a, b;  \
	VMOVDQA32  T0, a

// QUARTERS transposes the 4x4 quarters of four registers.
#define QUARTERS(a, b, c, d) DEAL(a, b); DEAL(c, d); DEAL(a, c); DEAL(b, d)

#define LOAD4(lane, a, b, c, d) \
	LOAD(lane, a); LOAD((lane+1), b); LOAD((lane+2), c); LOAD((lane+3), d); \
	WORDS(a, b, c, d)

#define LOAD_BLOCK \
	LOAD4(0, Z16, Z17, Z18, Z19);  \
	LOAD4(4, Z20, Z21, Z22, Z23);  \
	LOAD4(8, Z24, Z25, Z26, Z27);  \
	LOAD4(12, Z28, Z29, Z30, Z31); \
	QUARTERS(Z16, Z20, Z24, Z28);  \
	QUARTERS(Z17, Z21, Z25, Z29);  \
	QUARTERS(Z18, Z22, Z26, Z30);  \
	QUARTERS(Z19, Z23, Z27, Z31)

// func compress(s *State, inputs *[16]*byte, n int)
TEXT ·compress(SB), NOSPLIT, $0-24
	MOVQ s+0(FP), DI
	MOVQ inputs+8(FP), SI
	MOVQ n+16(FP), CX
	VBROADCASTI32X4 ·byteSwap(SB), SWAP
	EACH_VARIABLE(FETCH)
	XORQ DX, DX

block:
	LOAD_BLOCK
	LEAQ ·roundConstants(SB), R9
	MOVQ $4, BX

rounds:
	SIXTEEN_ROUNDS
	DECQ BX
	JZ   feed
	SIXTEEN_WORDS
	ADDQ $64, R9
	JMP  rounds

feed:
	EACH_VARIABLE(FEED)
	ADDQ $64, DX
	CMPQ DX, CX
	JB   block
	VZEROUPPER
	RET

// PAIR stores the inputs of rounds 2i and 2i+1, side by side for each lane.
#define PAIR(i, even, odd) \
	VPADDD.BCST (8*i)(R9), even, T1;  \
	VPADDD.BCST (8*i+4)(R9), odd, T2; \
	UNPACK(VPUNPCKLDQ, VPUNPCKHDQ, T1, T2); \
	VMOVDQU32   T1, (128*i)(DI);      \
	VMOVDQU32   T2, (128*i+64)(DI)

// func expand(s *Schedule, blocks *[1024]byte, order *[16]int)
TEXT ·expand(SB), NOSPLIT, $0-24
	MOVQ s+0(FP), DI
	MOVQ blocks+8(FP), DX // LOAD only adds it to each entry of the list
	MOVQ order+16(FP), SI
	VBROADCASTI32X4 ·byteSwap(SB), SWAP
	LOAD_BLOCK
	LEAQ ·roundConstants(SB), R9
	MOVQ $4, BX

pairs:
	PAIR(0, W0, W1)
	PAIR(1, W2, W3)
	PAIR(2, W4, W5)
	PAIR(3, W6, W7)
	PAIR(4, W8, W9)
	PAIR(5, W10, W11)
	PAIR(6, W12, W13)
	PAIR(7, W14, W15)
	DECQ BX
	JZ   done
	SIXTEEN_WORDS
	ADDQ $64, R9
	ADDQ $1024, DI
	JMP  pairs

done:
	VZEROUPPER
	RET
