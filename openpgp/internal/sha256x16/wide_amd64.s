//go:build !purego

#include "textflag.h"
#include "rounds_amd64.h"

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

#define DEAL(a, b) \
	VSHUFI32X4 $0x88, b, a, T0; \
	VSHUFI32X4 $0xDD, b, a, b;  \
	VMOVDQA32  T0, a

// QUARTERS transposes the 4x4 quarters of four registers.
#define QUARTERS(a, b, c, d) DEAL(a, b); DEAL(c, d); DEAL(a, c); DEAL(b, d)

#define LOAD4(lane, a, b, c, d) \
	LOAD(lane, 0, a); LOAD((lane+1), 0, b); LOAD((lane+2), 0, c); LOAD((lane+3), 0, d); \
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

// func compressWide(s *State, inputs *[16]*byte, n int)
TEXT ·compressWide(SB), NOSPLIT, $0-24
	MOVQ s+0(FP), DI
	MOVQ inputs+8(FP), SI
	MOVQ n+16(FP), CX
	COMPRESS(LOAD_BLOCK)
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
