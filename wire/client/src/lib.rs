//! What a mid links to request, serve and clean objects over IMIP.
