// The parts of the kernels that do not depend on the width of a register.
//
// Each register holds one word of every lane. The file that includes this names
// them: VA-VH are the working variables, T0-T2 scratch, SWAP the byte-swap mask,
// and W0-W15 the message schedule.

// Truth tables for VPTERNLOGD.
#define XOR3 $0x96
#define CHOOSE $0xCA
#define MAJORITY $0xE8

// LOAD fills row with big-endian words from offset at of a lane's input. SI is
// the list of inputs, and DX how far they have been read.
#define LOAD(lane, at, row) \
	MOVQ      (8*lane)(SI), R8;  \
	VMOVDQU32 at(R8)(DX*1), row; \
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

// COMPRESS takes CX bytes of each input into the State at DI. loadBlock fills W0-W15.
#define COMPRESS(loadBlock) \
	VBROADCASTI32X4 ·byteSwap(SB), SWAP; \
	EACH_VARIABLE(FETCH);                \
	XORQ DX, DX;                         \
block:                                   \
	loadBlock;                           \
	LEAQ ·roundConstants(SB), R9;        \
	MOVQ $4, BX;                         \
rounds:                                  \
	SIXTEEN_ROUNDS;                      \
	DECQ BX;                             \
	JZ   feed;                           \
	SIXTEEN_WORDS;                       \
	ADDQ $64, R9;                        \
	JMP  rounds;                         \
feed:                                    \
	EACH_VARIABLE(FEED);                 \
	ADDQ $64, DX;                        \
	CMPQ DX, CX;                         \
	JB   block;                          \
	VZEROUPPER
