//go:build !purego

#include "go_asm.h"
#include "textflag.h"

#define FIRST AX // address of the first round key
#define LAST  BX // address of the last round key
#define NEXT  R8 // address of the round key in use
#define DST   DI
#define SRC   SI
#define LEN   CX
#define IV    DX

// FIND_KEYS turns the schedule's address, in FIRST, into FIRST and LAST.
#define FIND_KEYS \
	MOVQ schedule_rounds(FIRST), LAST; \
	ADDQ $schedule_keys, FIRST;        \
	SHLQ $4, LAST;                     \
	ADDQ FIRST, LAST

// MIDDLE_ROUNDS runs body with NEXT at each round key but the first and last.
#define MIDDLE_ROUNDS(label, body) \
	LEAQ 16(FIRST), NEXT; \
label:                    \
	body;                 \
	ADDQ $16, NEXT;       \
	CMPQ NEXT, LAST;      \
	JNE  label

#define ADVANCE(n) \
	ADDQ $n, SRC; \
	ADDQ $n, DST; \
	SUBQ $n, LEN

// func cpuid(leaf uint32) (eax, ebx, ecx uint32)
TEXT ·cpuid(SB), NOSPLIT, $0-20
	MOVL leaf+0(FP), AX
	XORL CX, CX
	CPUID
	MOVL AX, eax+8(FP)
	MOVL BX, ebx+12(FP)
	MOVL CX, ecx+16(FP)
	RET

// func vaesWorks() bool
TEXT ·vaesWorks(SB), NOSPLIT, $0-1
	// Ones in the low block, zeros in the high. A round takes zeros to 0x63.
	VPCMPEQB     X0, X0, X0
	VPXOR        X1, X1, X1
	VAESENC      Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X0
	VMOVD        X0, AX
	VZEROUPPER
	CMPL         AX, $0x63636363
	SETEQ        ret+0(FP)
	RET

// func subWord(w uint32) uint32
TEXT ·subWord(SB), NOSPLIT, $0-12
	// With four equal columns and a zero key, a last round is just SubBytes.
	MOVSS      w+0(FP), X0
	PSHUFD     $0, X0, X0
	PXOR       X1, X1
	AESENCLAST X1, X0
	MOVSS      X0, ret+8(FP)
	RET

// Encryption runs at the latency of its dependency chain, so the chain holds
// nothing but AES rounds. The last round ends by XORing its key. Given
// last key ^ plaintext ^ first key instead, it yields ciphertext ^ first key,
// which is what the next block's first round takes.

#define STATE     X14
#define KEY       X8
#define FIRST_KEY X9
#define BOTH_KEYS X10 // first key ^ last key

#define START_CHAIN \
	MOVOU (FIRST), FIRST_KEY;   \
	MOVOU (LAST), BOTH_KEYS;    \
	PXOR  FIRST_KEY, BOTH_KEYS; \
	MOVOU (IV), STATE;          \
	PXOR  FIRST_KEY, STATE

#define ROUND(key) \
	MOVOU  key, KEY; \
	AESENC KEY, STATE

#define LAST_ROUND(at) \
	MOVOU      at(SRC), KEY;   \
	PXOR       BOTH_KEYS, KEY; \
	AESENCLAST KEY, STATE;     \
	MOVO       STATE, KEY;     \
	PXOR       FIRST_KEY, KEY; \
	MOVOU      KEY, at(DST)

#define END_CHAIN \
	PXOR  FIRST_KEY, STATE; \
	MOVOU STATE, (IV)

// func encryptBlocks(s *schedule, dst, src []byte, iv *[16]byte)
TEXT ·encryptBlocks(SB), NOSPLIT, $0-64
	MOVQ s+0(FP), FIRST
	MOVQ dst_base+8(FP), DST
	MOVQ src_base+32(FP), SRC
	MOVQ src_len+40(FP), LEN
	MOVQ iv+56(FP), IV
	FIND_KEYS
	START_CHAIN

block:
	MIDDLE_ROUNDS(round, ROUND(0(NEXT)))
	LAST_ROUND(0)
	ADVANCE(16)
	JNZ block

	END_CHAIN
	RET

// The fused kernels interleave SHA-1 with that chain. Its 80 rounds over 64 bytes
// run four to an instruction, so five such steps go with each AES block.

#define W0       X1 // the last 16 words of the message schedule
#define W1       X2
#define W2       X3
#define W3       X4
#define ABCD     X5
#define E        X6 // in the top lane
#define PREVIOUS X7 // ABCD before the last step; its A becomes the next E
#define OLD_ABCD X11
#define OLD_E    X12
#define HASH     R9

#define LOAD_WORDS(at, w) \
	MOVOU  at(SRC), w; \
	PSHUFB KEY, w

// EXTEND replaces a, the oldest four words, with the next four.
#define EXTEND(a, b, c, d) \
	SHA1MSG1 b, a; \
	PXOR     c, a; \
	SHA1MSG2 d, a

// STEP runs four rounds with round function f over the words w.
#define STEP(f, w) \
	MOVO      PREVIOUS, E;    \
	SHA1NEXTE w, E;           \
	MOVO      ABCD, PREVIOUS; \
	SHA1RNDS4 $f, E, ABCD

// ROUNDS runs the three AES rounds from number n.
#define ROUNDS(n) \
	ROUND((16*n)(FIRST));    \
	ROUND((16*n+16)(FIRST)); \
	ROUND((16*n+32)(FIRST))

#define FINISH(at) \
	ROUND((16*13)(FIRST)); \
	LAST_ROUND(at)

DATA  reverse<>+0(SB)/8, $0x08090a0b0c0d0e0f
DATA  reverse<>+8(SB)/8, $0x0001020304050607
GLOBL reverse<>(SB), RODATA|NOPTR, $16

#define START_SEAL \
	FIND_KEYS;                \
	START_CHAIN;              \
	MOVOU  (HASH), ABCD;      \
	PSHUFD $0x1b, ABCD, ABCD; \
	PXOR   E, E;              \
	PINSRD $3, 16(HASH), E

#define END_SEAL \
	END_CHAIN;                \
	PSHUFD $0x1b, ABCD, ABCD; \
	MOVOU  ABCD, (HASH);      \
	PEXTRD $3, E, 16(HASH)

// SEAL takes 64 bytes, and runs also(0) to also(15) along the way. The hash
// takes all its input before encryption in place overwrites it. Its first step
// has its E already.
#define SEAL(also) \
	MOVOU reverse<>(SB), KEY; \
	LOAD_WORDS(0, W0); LOAD_WORDS(16, W1); LOAD_WORDS(32, W2); LOAD_WORDS(48, W3); \
	MOVO ABCD, OLD_ABCD; MOVO E, OLD_E; \
	PADDD W0, E; MOVO ABCD, PREVIOUS; SHA1RNDS4 $0, E, ABCD; \
	ROUNDS(1);               EXTEND(W0, W1, W2, W3); also(0);  \
	ROUNDS(4);  STEP(0, W1); EXTEND(W1, W2, W3, W0); also(1);  \
	ROUNDS(7);  STEP(0, W2); EXTEND(W2, W3, W0, W1); also(2);  \
	ROUNDS(10); STEP(0, W3); EXTEND(W3, W0, W1, W2); also(3);  \
	FINISH(0);  STEP(0, W0); EXTEND(W0, W1, W2, W3);           \
	ROUNDS(1);  STEP(1, W1); EXTEND(W1, W2, W3, W0); also(4);  \
	ROUNDS(4);  STEP(1, W2); EXTEND(W2, W3, W0, W1); also(5);  \
	ROUNDS(7);  STEP(1, W3); EXTEND(W3, W0, W1, W2); also(6);  \
	ROUNDS(10); STEP(1, W0); EXTEND(W0, W1, W2, W3); also(7);  \
	FINISH(16); STEP(1, W1); EXTEND(W1, W2, W3, W0);           \
	ROUNDS(1);  STEP(2, W2); EXTEND(W2, W3, W0, W1); also(8);  \
	ROUNDS(4);  STEP(2, W3); EXTEND(W3, W0, W1, W2); also(9);  \
	ROUNDS(7);  STEP(2, W0); EXTEND(W0, W1, W2, W3); also(10); \
	ROUNDS(10); STEP(2, W1); EXTEND(W1, W2, W3, W0); also(11); \
	FINISH(32); STEP(2, W2); EXTEND(W2, W3, W0, W1);           \
	ROUNDS(1);  STEP(3, W3); EXTEND(W3, W0, W1, W2); also(12); \
	ROUNDS(4);  STEP(3, W0);                         also(13); \
	ROUNDS(7);  STEP(3, W1);                         also(14); \
	ROUNDS(10); STEP(3, W2);                         also(15); \
	FINISH(48); STEP(3, W3); \
	MOVO PREVIOUS, E; SHA1NEXTE OLD_E, E; PADDD OLD_ABCD, ABCD

#define NOTHING(i) NOP

// func sealBlocks(s *schedule, dst, src []byte, iv *[16]byte, h *[5]uint32)
TEXT ·sealBlocks(SB), NOSPLIT, $0-72
	MOVQ s+0(FP), FIRST
	MOVQ dst_base+8(FP), DST
	MOVQ src_base+32(FP), SRC
	MOVQ src_len+40(FP), LEN
	MOVQ iv+56(FP), IV
	MOVQ h+64(FP), HASH
	START_SEAL

block:
	SEAL(NOTHING)
	ADVANCE(64)
	JNZ block

	END_SEAL
	RET

// The core still has idle units for the 64 rounds of SHA-256. Its message
// schedule does not fit, and is computed beforehand by package sha256x16.

#define ABEF   X13
#define CDGH   X15
#define CHAIN  R10
#define WORDS  R11 // this block's column of a sha256x16.Schedule
#define OTHER  R12

#define FOUR_ROUNDS(i) \
	MOVQ        (256*i)(WORDS), X0;     \
	SHA256RNDS2 X0, ABEF, CDGH;         \
	MOVQ        (256*i+128)(WORDS), X0; \
	SHA256RNDS2 X0, CDGH, ABEF

#define FEED(at, v) \
	MOVOU at(CHAIN), X0; \
	PADDD X0, v;         \
	MOVOU v, at(CHAIN)

// func sealWithSHA256(s *schedule, p []byte, iv *[16]byte, h *[5]uint32, chain *[8]uint32, words *[2]uint32, other *byte)
TEXT ·sealWithSHA256(SB), NOSPLIT, $0-72
	MOVQ  s+0(FP), FIRST
	MOVQ  p_base+8(FP), DST
	MOVQ  DST, SRC
	MOVQ  p_len+16(FP), LEN
	MOVQ  iv+32(FP), IV
	MOVQ  h+40(FP), HASH
	MOVQ  chain+48(FP), CHAIN
	MOVQ  words+56(FP), WORDS
	MOVQ  other+64(FP), OTHER
	START_SEAL
	MOVOU (CHAIN), ABEF
	MOVOU 16(CHAIN), CDGH

block:
	PREFETCHT1 const_Stride(OTHER)
	PREFETCHT1 const_Stride(DST)
	SEAL(FOUR_ROUNDS)
	FEED(0, ABEF)
	FEED(16, CDGH)
	ADDQ       $8, WORDS
	ADDQ       $64, OTHER
	ADVANCE(64)
	JNZ        block

	END_SEAL
	RET

// Decryption has no chain: each block's key stream comes from the ciphertext
// before it. Eight registers at a time keep the AES units busy. A step reads
// that ciphertext, and its own last block, before it writes anything.

#define FEEDBACK X11 // the ciphertext block before SRC

#define ROUND_X(op, key) \
	MOVOU key, KEY;                                 \
	op KEY, X0; op KEY, X1; op KEY, X2; op KEY, X3; \
	op KEY, X4; op KEY, X5; op KEY, X6; op KEY, X7

#define OUTPUT_X(at, x) \
	MOVOU at(SRC), KEY; \
	PXOR  KEY, x;       \
	MOVOU x, at(DST)

// func decryptBlocks(s *schedule, dst, src []byte, iv *[16]byte)
TEXT ·decryptBlocks(SB), NOSPLIT, $0-64
	MOVQ  s+0(FP), FIRST
	MOVQ  dst_base+8(FP), DST
	MOVQ  src_base+32(FP), SRC
	MOVQ  src_len+40(FP), LEN
	MOVQ  iv+56(FP), IV
	FIND_KEYS
	MOVOU (IV), FEEDBACK

eight:
	CMPQ  LEN, $128
	JB    one
	MOVO  FEEDBACK, X0
	MOVOU 0(SRC), X1
	MOVOU 16(SRC), X2
	MOVOU 32(SRC), X3
	MOVOU 48(SRC), X4
	MOVOU 64(SRC), X5
	MOVOU 80(SRC), X6
	MOVOU 96(SRC), X7
	MOVOU 112(SRC), FEEDBACK
	ROUND_X(PXOR, 0(FIRST))
	MIDDLE_ROUNDS(eightRound, ROUND_X(AESENC, 0(NEXT)))
	ROUND_X(AESENCLAST, 0(LAST))
	OUTPUT_X(0, X0)
	OUTPUT_X(16, X1)
	OUTPUT_X(32, X2)
	OUTPUT_X(48, X3)
	OUTPUT_X(64, X4)
	OUTPUT_X(80, X5)
	OUTPUT_X(96, X6)
	OUTPUT_X(112, X7)
	ADVANCE(128)
	JMP   eight

one:
	TESTQ      LEN, LEN
	JZ         done
	MOVOU      (FIRST), STATE
	PXOR       FEEDBACK, STATE
	MOVOU      (SRC), FEEDBACK
	MIDDLE_ROUNDS(oneRound, ROUND(0(NEXT)))
	MOVOU      (LAST), KEY
	AESENCLAST KEY, STATE
	OUTPUT_X(0, STATE)
	ADVANCE(16)
	JMP        one

done:
	MOVOU FEEDBACK, (IV)
	RET

// With VAES each register holds two blocks.

#define ROUND_Y(op, key) \
	VBROADCASTI128 key, Y8;                                     \
	op Y8, Y0, Y0; op Y8, Y1, Y1; op Y8, Y2, Y2; op Y8, Y3, Y3; \
	op Y8, Y4, Y4; op Y8, Y5, Y5; op Y8, Y6, Y6; op Y8, Y7, Y7

#define OUTPUT_Y(at, y) \
	VPXOR   at(SRC), y, y; \
	VMOVDQU y, at(DST)

// FINISH_WIDE encrypts Y0-Y7, and makes them the key stream for the next bytes.
#define FINISH_WIDE \
	ROUND_Y(VPXOR, 0(FIRST));                                                    \
	MIDDLE_ROUNDS(round, ROUND_Y(VAESENC, 0(NEXT)));                             \
	ROUND_Y(VAESENCLAST, 0(LAST));                                               \
	OUTPUT_Y(0, Y0); OUTPUT_Y(32, Y1); OUTPUT_Y(64, Y2); OUTPUT_Y(96, Y3);       \
	OUTPUT_Y(128, Y4); OUTPUT_Y(160, Y5); OUTPUT_Y(192, Y6); OUTPUT_Y(224, Y7); \
	ADVANCE(const_wideSize)

// func decryptWide(s *schedule, dst, src []byte, iv *[16]byte)
TEXT ·decryptWide(SB), NOSPLIT, $0-64
	MOVQ    s+0(FP), FIRST
	MOVQ    dst_base+8(FP), DST
	MOVQ    src_base+32(FP), SRC
	MOVQ    src_len+40(FP), LEN
	MOVQ    iv+56(FP), IV
	FIND_KEYS
	VMOVDQU (IV), FEEDBACK

sixteen:
	VINSERTI128 $1, (SRC), Y11, Y0 // FEEDBACK is the low half of Y11
	VMOVDQU     16(SRC), Y1
	VMOVDQU     48(SRC), Y2
	VMOVDQU     80(SRC), Y3
	VMOVDQU     112(SRC), Y4
	VMOVDQU     144(SRC), Y5
	VMOVDQU     176(SRC), Y6
	VMOVDQU     208(SRC), Y7
	VMOVDQU     240(SRC), FEEDBACK
	FINISH_WIDE
	JNZ         sixteen

	VMOVDQU FEEDBACK, (IV)
	VZEROUPPER
	RET

// The counter is kept with its bytes reversed, so that it can be added to.

#define COUNTER  Y9
#define TWO      Y10
#define REVERSAL Y12

#define COUNT(y) \
	VPSHUFB REVERSAL, COUNTER, y; \
	VPADDD  TWO, COUNTER, COUNTER

// func countWide(s *schedule, dst, src []byte, first *[16]byte)
TEXT ·countWide(SB), NOSPLIT, $0-64
	MOVQ           s+0(FP), FIRST
	MOVQ           dst_base+8(FP), DST
	MOVQ           src_base+32(FP), SRC
	MOVQ           src_len+40(FP), LEN
	MOVQ           first+56(FP), IV
	FIND_KEYS
	VBROADCASTI128 reverse<>(SB), REVERSAL
	VBROADCASTI128 (IV), COUNTER
	VPSHUFB        REVERSAL, COUNTER, COUNTER
	MOVL           $1, R9
	VMOVD          R9, X0
	VPERM2I128     $0x08, Y0, Y0, Y1 // one in the high block only
	VPADDD         Y1, COUNTER, COUNTER
	VPOR           Y0, Y1, TWO
	VPADDD         TWO, TWO, TWO

sixteen:
	COUNT(Y0); COUNT(Y1); COUNT(Y2); COUNT(Y3)
	COUNT(Y4); COUNT(Y5); COUNT(Y6); COUNT(Y7)
	FINISH_WIDE
	JNZ sixteen

	VZEROUPPER
	RET
