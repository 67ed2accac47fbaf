//go:build !purego

#include "go_asm.h"
#include "textflag.h"
#include "rounds_amd64.h"

#define VA Y0
#define VB Y1
#define VC Y2
#define VD Y3
#define VE Y4
#define VF Y5
#define VG Y6
#define VH Y7
#define T0 Y8
#define T1 Y9
#define T2 Y10
#define SWAP Y11

// The schedule's names follow the order that the transposition leaves the words in.
#define W0 Y16
#define W1 Y18
#define W2 Y17
#define W3 Y19
#define W4 Y20
#define W5 Y22
#define W6 Y21
#define W7 Y23
#define W8 Y24
#define W9 Y26
#define W10 Y25
#define W11 Y27
#define W12 Y28
#define W13 Y30
#define W14 Y29
#define W15 Y31

// HALVES transposes the 2x2 halves of two registers.
#define HALVES(a, b) \
	VSHUFI32X4 $0, b, a, T0; \
	VSHUFI32X4 $3, b, a, b;  \
	VMOVDQA32  T0, a

// LOAD8 loads eight words of each lane.
#define LOAD8(at, a, b, c, d, e, f, g, h) \
	LOAD(0, at, a); LOAD(1, at, b); LOAD(2, at, c); LOAD(3, at, d); \
	LOAD(4, at, e); LOAD(5, at, f); LOAD(6, at, g); LOAD(7, at, h); \
	WORDS(a, b, c, d); WORDS(e, f, g, h);                           \
	HALVES(a, e); HALVES(b, f); HALVES(c, g); HALVES(d, h)

#define FETCH_AHEAD(lane) \
	MOVQ       (8*lane)(SI), R8; \
	PREFETCHT1 const_Stride(R8)(DX*1)

#define LOAD_BLOCK \
	FETCH_AHEAD(0); FETCH_AHEAD(1); FETCH_AHEAD(2); FETCH_AHEAD(3); \
	FETCH_AHEAD(4); FETCH_AHEAD(5); FETCH_AHEAD(6); FETCH_AHEAD(7); \
	LOAD8(0, Y16, Y17, Y18, Y19, Y20, Y21, Y22, Y23); \
	LOAD8(32, Y24, Y25, Y26, Y27, Y28, Y29, Y30, Y31)

// func compressNarrow(s *State, inputs *[16]*byte, n int)
TEXT ·compressNarrow(SB), NOSPLIT, $0-24
	MOVQ s+0(FP), DI
	MOVQ inputs+8(FP), SI
	MOVQ n+16(FP), CX
	COMPRESS(LOAD_BLOCK)
	RET
