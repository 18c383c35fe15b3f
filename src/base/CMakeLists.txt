dk_layer(base m Threads::Threads OpenSSL::Crypto ${CMAKE_DL_LIBS})
