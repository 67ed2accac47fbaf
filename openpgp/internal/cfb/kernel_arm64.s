//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// AESE XORs a round key and then substitutes and shifts; AESMC mixes columns.
// So a block is AESE and AESMC with every key but the last two, AESE with the
// one before last, and an XOR with the last. Cores fuse an adjacent pair.

#define FIRST R0 // address of the first round key
#define FINAL R1 // address of the last two round keys
#define NEXT  R2 // address of the next round key
#define DST   R3
#define SRC   R4
#define LEN   R5
#define IV    R6

#define KEY         V16
#define FIRST_KEY   V17
#define BEFORE_LAST V18
#define LAST_KEY    V19
#define FEEDBACK    V20 // the ciphertext block before SRC
#define PLAINTEXT   V21

// LOAD_KEYS starts from the schedule's address, in FIRST.
#define LOAD_KEYS \
	MOVD schedule_rounds(FIRST), FINAL; \
	ADD  $schedule_keys, FIRST;         \
	SUB  $1, FINAL;                     \
	ADD  FINAL<<4, FIRST, FINAL;        \
	VLD1 (FIRST), [FIRST_KEY.B16];      \
	VLD1 (FINAL), [BEFORE_LAST.B16, LAST_KEY.B16]

#define ROUND(key, v) \
	AESE  key.B16, v.B16; \
	AESMC v.B16, v.B16

// MIDDLE_ROUNDS runs body with each KEY but the first and the last two.
#define MIDDLE_ROUNDS(label, body) \
	ADD    $16, FIRST, NEXT;    \
label:                          \
	VLD1.P 16(NEXT), [KEY.B16]; \
	body;                       \
	CMP    NEXT, FINAL;         \
	BNE    label

// func subWord(w uint32) uint32
TEXT ·subWord(SB), NOSPLIT, $0-12
	// With four equal columns and a zero key, AESE is just SubBytes.
	MOVWU w+0(FP), R0
	VDUP  R0, V0.S4
	VEOR  V1.B16, V1.B16, V1.B16
	AESE  V1.B16, V0.B16
	VMOV  V0.S[0], R0
	MOVW  R0, ret+8(FP)
	RET

// Encryption runs at the latency of its dependency chain, so the chain holds
// nothing but AES rounds. The ciphertext is V0 ^ V1, where V1 is last key ^
// plaintext, and the next block's first AESE does that XOR as part of its key.

// func encryptBlocks(s *schedule, dst, src []byte, iv *[16]byte)
TEXT ·encryptBlocks(SB), NOSPLIT, $0-64
	MOVD s+0(FP), FIRST
	MOVD dst_base+8(FP), DST
	MOVD src_base+32(FP), SRC
	MOVD src_len+40(FP), LEN
	MOVD iv+56(FP), IV
	LOAD_KEYS
	VLD1 (IV), [V0.B16]
	VEOR V1.B16, V1.B16, V1.B16

block:
	VEOR   FIRST_KEY.B16, V1.B16, KEY.B16
	ROUND(KEY, V0)
	MIDDLE_ROUNDS(round, ROUND(KEY, V0))
	AESE   BEFORE_LAST.B16, V0.B16
	VLD1.P 16(SRC), [PLAINTEXT.B16]
	VEOR   LAST_KEY.B16, PLAINTEXT.B16, V1.B16
	VEOR   V0.B16, V1.B16, FEEDBACK.B16
	VST1.P [FEEDBACK.B16], 16(DST)
	SUBS   $16, LEN
	BNE    block

	VST1 [FEEDBACK.B16], (IV)
	RET

// Decryption has no chain: each block's key stream comes from the ciphertext
// before it. Eight blocks at a time keep the AES units busy. A step reads that
// ciphertext before it writes anything.

#define ROUND8(key) \
	ROUND(key, V0); ROUND(key, V1); ROUND(key, V2); ROUND(key, V3); \
	ROUND(key, V4); ROUND(key, V5); ROUND(key, V6); ROUND(key, V7)

// OUTPUT finishes the key stream in v and decrypts one block with it.
#define OUTPUT(v) \
	AESE   BEFORE_LAST.B16, v.B16;     \
	VLD1.P 16(SRC), [FEEDBACK.B16];    \
	VEOR   LAST_KEY.B16, v.B16, v.B16; \
	VEOR   FEEDBACK.B16, v.B16, v.B16; \
	VST1.P [v.B16], 16(DST)

// func decryptBlocks(s *schedule, dst, src []byte, iv *[16]byte)
TEXT ·decryptBlocks(SB), NOSPLIT, $0-64
	MOVD s+0(FP), FIRST
	MOVD dst_base+8(FP), DST
	MOVD src_base+32(FP), SRC
	MOVD src_len+40(FP), LEN
	MOVD iv+56(FP), IV
	LOAD_KEYS
	VLD1 (IV), [FEEDBACK.B16]

eight:
	CMP  $128, LEN
	BLO  one
	VMOV FEEDBACK.B16, V0.B16
	VLD1 (SRC), [V1.B16, V2.B16, V3.B16, V4.B16]
	ADD  $64, SRC, R7
	VLD1 (R7), [V5.B16, V6.B16, V7.B16]
	ROUND8(FIRST_KEY)
	MIDDLE_ROUNDS(eightRound, ROUND8(KEY))
	OUTPUT(V0); OUTPUT(V1); OUTPUT(V2); OUTPUT(V3)
	OUTPUT(V4); OUTPUT(V5); OUTPUT(V6); OUTPUT(V7)
	SUB  $128, LEN
	B    eight

one:
	CBZ  LEN, done
	VMOV FEEDBACK.B16, V0.B16
	ROUND(FIRST_KEY, V0)
	MIDDLE_ROUNDS(oneRound, ROUND(KEY, V0))
	OUTPUT(V0)
	SUB  $16, LEN
	B    one

done:
	VST1 [FEEDBACK.B16], (IV)
	RET
