/* The cryptography of a passport's chip, by OpenPACE, for openpace_linux_test.go. Each line of input is
 * a verb and bytes in hex. Each line of output is bytes in hex, or "failed". */
#include <eac/ca.h>
#include <eac/eac.h>
#include <eac/pace.h>
#include <openssl/provider.h>
#include <openssl/x509.h>
#include <stdio.h>
#include <string.h>

/* libeac exports these, and its headers leave them out. Without a nonce the first derives the keys
 * of Chip Authentication version 1. */
int KA_CTX_derive_keys(KA_CTX *ctx, const BUF_MEM *nonce, EVP_MD_CTX *md_ctx);
BUF_MEM *BUF_MEM_create_init(const void *data, size_t size);

static EAC_CTX *ctx;
static CA_CTX *chip; /* its key outlives each run of PACE */
static BUF_MEM *reader_key, nothing;

/* The key as OpenSSL writes it, for half of the ciphers with its curve in full. */
static BUF_MEM *make_chip_key(int group, int arc) {
	const int dh[] = {NID_id_CA_DH_3DES_CBC_CBC, NID_id_CA_DH_AES_CBC_CMAC_128, NID_id_CA_DH_AES_CBC_CMAC_192, NID_id_CA_DH_AES_CBC_CMAC_256};
	const int ecdh[] = {NID_id_CA_ECDH_3DES_CBC_CBC, NID_id_CA_ECDH_AES_CBC_CMAC_128, NID_id_CA_ECDH_AES_CBC_CMAC_192, NID_id_CA_ECDH_AES_CBC_CMAC_256};
	int cipher = arc - 1, size;
	unsigned char *der = NULL;

	if (!(ctx = EAC_CTX_new()) || !EAC_CTX_init_ca(ctx, group < 8 ? dh[cipher] : ecdh[cipher], group))
		return NULL;
	KA_CTX *ka = (chip = ctx->ca_ctx)->ka_ctx;
	if (!ka->generate_key(ka->key, ctx->bn_ctx))
		return NULL;
	if (group >= 8 && cipher % 2 == 0)
		EC_KEY_set_asn1_flag((EC_KEY *)EVP_PKEY_get0_EC_KEY(ka->key), OPENSSL_EC_EXPLICIT_CURVE);
	size = i2d_PUBKEY(ka->key, &der);
	return size > 0 ? BUF_MEM_create_init(der, size) : NULL;
}

static BUF_MEM *run(const char *verb, BUF_MEM *in) {
	BUF_MEM *out;

	if (!strcmp(verb, "offer")) /* EF.CardAccess */
		return (ctx = EAC_CTX_new()) && EAC_CTX_init_ef_cardaccess((unsigned char *)in->data, in->length, ctx) ? &nothing : NULL;
	if (!strcmp(verb, "nonce")) /* the password */
		return PACE_STEP1_enc_nonce(ctx, PACE_SEC_new(in->data, in->length, PACE_RAW));
	if (!strcmp(verb, "map"))
		return (out = PACE_STEP3A_generate_mapping_data(ctx)) && PACE_STEP3A_map_generator(ctx, in) ? out : NULL;
	if (!strcmp(verb, "agree"))
		return (out = PACE_STEP3B_generate_ephemeral_key(ctx)) && PACE_STEP3B_compute_shared_secret(ctx, reader_key = in) &&
			PACE_STEP3C_derive_keys(ctx) ? out : NULL;
	if (!strcmp(verb, "token"))
		return PACE_STEP3D_verify_authentication_token(ctx, in) == 1 && EAC_CTX_set_encryption_ctx(ctx, EAC_ID_PACE) ?
			PACE_STEP3D_compute_authentication_token(ctx, reader_key) : NULL;
	if (!strcmp(verb, "chip-key")) /* the group, and the cipher's arc */
		return make_chip_key(in->data[0], in->data[1]);
	if (!strcmp(verb, "chip-auth"))
		return (ctx->ca_ctx = chip) && CA_STEP4_compute_shared_secret(ctx, in) && KA_CTX_derive_keys(chip->ka_ctx, NULL, ctx->md_ctx) &&
			EAC_CTX_set_encryption_ctx(ctx, EAC_ID_CA) ? &nothing : NULL;
	if (!strcmp(verb, "count"))
		return EAC_increment_ssc(ctx) ? &nothing : NULL;
	if (!strcmp(verb, "pad"))
		return EAC_add_iso_pad(ctx, in);
	if (!strcmp(verb, "mac"))
		return EAC_authenticate(ctx, EAC_add_iso_pad(ctx, in));
	if (!strcmp(verb, "encrypt"))
		return EAC_encrypt(ctx, EAC_add_iso_pad(ctx, in));
	if (!strcmp(verb, "decrypt"))
		return EAC_remove_iso_pad(EAC_decrypt(ctx, in));
	return NULL;
}

int main(void) {
	static char line[8192];
	static unsigned char bytes[sizeof line / 2];

	OSSL_PROVIDER_load(NULL, "legacy"); /* single DES, for the retail MAC */
	OSSL_PROVIDER_load(NULL, "default");
	EAC_init();
	while (fgets(line, sizeof line, stdin)) {
		char *verb = strtok(line, " \n"), *hex = strtok(NULL, " \n");
		size_t size = 0;

		while (hex && sscanf(hex + 2 * size, "%2hhx", &bytes[size]) == 1)
			size++;
		BUF_MEM *out = run(verb, size ? BUF_MEM_create_init(bytes, size) : &nothing);
		for (size_t i = 0; out && i < out->length; i++)
			printf("%02x", (unsigned char)out->data[i]);
		puts(out ? "" : "failed");
		fflush(stdout);
	}
	return 0;
}
