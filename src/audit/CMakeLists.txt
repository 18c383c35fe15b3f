dk_layer(audit dk_infer dk_train dk_data OpenSSL::Crypto)
