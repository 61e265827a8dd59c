/* libimip: request, serve and clean objects over IMIP, send ECS messages, and commlib. Link with -limip.
 *
 * Text is UTF-8. After a failure, imip_last_error() gives its cause. */

#ifndef IMIP_H
#define IMIP_H

#include <stddef.h>

#include "commlib.h"

#ifdef __cplusplus
extern "C" {
#endif

/* What the imip_ calls return. A positive number is the protocol's error code, and from 100 on the application's. */
#define IMIP_OK 0
#define IMIP_CLOCK 1
#define IMIP_MALFORMED 2
#define IMIP_TOO_LARGE 3
#define IMIP_NO_DESTINATION 4
#define IMIP_TIMED_OUT 5
#define IMIP_FORBIDDEN 6
#define IMIP_OVERLOADED 7
#define IMIP_LOST 8 /* it may have been carried out */
#define IMIP_NO_HUB 9
#define IMIP_NO_MUX (-1)
#define IMIP_UNCONFIRMED (-2) /* a clean did not reach every hub */
#define IMIP_CLOSED (-3)
#define IMIP_BUSY (-4) /* only for a handler to return */

/* A connection to the mux, which reconnects by itself. Any number of threads may use it, but no forked child. */
typedef struct imip_client imip_client;

/* A request or a response: fields and a body. */
typedef struct imip_message imip_message;

/* With NULL for socket_path, it connects to $IMIP_SOCKET. */
int imip_connect(const char *socket_path, imip_client **client);

/* Closes and frees the client, which no other thread may be using. NULL is ignored. */
void imip_close(imip_client *client);

/* A new request, to be freed. The identifier's first word is the deployment that is to answer. */
imip_message *imip_request_new(const char *type, const char *identifier);

/* Sets a field, such as a request's "requester", "server", "timeout" or "idempotent". A value of NULL removes it. Text
 * that cannot stand in a header fails the request with IMIP_MALFORMED. */
void imip_set_field(imip_message *message, const char *key, const char *value);

/* Sets the body to a copy of these bytes. */
void imip_set_body(imip_message *message, const void *body, size_t length);

/* Lets caches keep a response this long, or until it is cleaned. */
void imip_cache_for(imip_message *response, double seconds);

/* A field's value, or NULL. Valid until the message is changed or freed. */
const char *imip_field(const imip_message *message, const char *key);

/* The body, with a NUL after its *length bytes. Valid until the message is changed or freed. length may be NULL. */
const char *imip_body(const imip_message *message, size_t *length);

/* NULL is ignored. */
void imip_message_free(imip_message *message);

/* Sends a request and stores its response, to be freed; NULL after a failure. response may be NULL. */
int imip_request(imip_client *client, const imip_message *request, imip_message **response);

/* Drop what matches from every cache in the cluster, and return IMIP_OK only once that is confirmed. A key is
 * "MODULE INSTANCE REQUESTER...". The type "*" is all types, and a NULL identifier or requester is any. */
int imip_clean_key(imip_client *client, const char *key);
int imip_clean(imip_client *client, const char *type, const char *identifier, const char *requester);

/* Fills in the response and returns IMIP_OK. Or it returns an error code, with the cause in the response's field
 * "message", or IMIP_BUSY to have another mid take the request. Both messages are gone when it returns. */
typedef int imip_handler(void *context, const imip_message *request, imip_message *response);

/* Answers requests of these types, separated by spaces, until imip_drain(). NULL is "object user ACL". The handler
 * runs on up to capacity threads at once. */
int imip_serve(imip_client *client, const char *types, unsigned int capacity, imip_handler *handler, void *context);

/* Stops taking requests and waits this long for those in hand. Then imip_serve() returns, and other calls fail with
 * IMIP_CLOSED. Call it from another thread, not from a handler or a signal handler. */
void imip_drain(imip_client *client, double seconds);

/* ECS. Each runs `ecstool -s`, from $ECS_BIN_DIR or else the PATH, and returns 0 once the message is on disk. After a
 * failure it returns ecstool's exit status, or -1. flags may be NULL. */
int send_msg(char *file_name, char *node_name, char *flags);
int ecs_put_msg(char *file_name, char *node_name, char *flags);

#ifdef __cplusplus
}
#endif

#endif
