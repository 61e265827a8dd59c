/* The part of libimip that requests, serves, caches and cleans objects. All its names start with imip_ or IMIP_.
 * Link with -limip.
 *
 * Text is UTF-8. After a failure, imip_last_error() gives its cause. */

#ifndef IMIP_OBJECTS_H
#define IMIP_OBJECTS_H

#include <stddef.h>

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
#define IMIP_BUSY (-4)        /* for a handler to return, and see imip_get_or_fill() */
#define IMIP_UNDELIVERED (-5) /* no mux has taken a clean; it is tried again while this process runs */

/* The cause of this thread's last failure in any call of libimip, in one line. Valid until its next failure. */
#ifndef IMIP_COMMLIB_H
const char *imip_last_error(void);
#endif

/* A connection to the mux, which reconnects by itself. Any number of threads may use it. In a forked
 * child, it makes a connection of its own when it is first used. */
typedef struct imip_client imip_client;

/* A request or a response: fields and a body. */
typedef struct imip_message imip_message;

/* With NULL for socket_path, it connects to $IMIP_SOCKET. */
int imip_connect(const char *socket_path, imip_client **client);

/* The same with settings. local_cache_bytes bounds the copies that answer hits inside this process, and 0 turns them
 * off. IMIP_DEFAULT_BYTES stands for $IMIP_LOCAL_CACHE_BYTES, or else 16 MiB. */
int imip_connect_with(const char *socket_path, unsigned int flags, size_t local_cache_bytes, imip_client **client);
#define IMIP_LAZY 1u      /* succeeds without a mux, and connects during later calls */
#define IMIP_FAIL_FAST 2u /* while the mux is away, calls fail with IMIP_NO_MUX or IMIP_UNDELIVERED and do not wait */
#define IMIP_DEFAULT_BYTES ((size_t)-1)

/* Closes and frees the client, which no other thread may be using. NULL is ignored. */
void imip_close(imip_client *client);

/* A new request, to be freed. The identifier's first word is the deployment that is to answer. */
imip_message *imip_request_new(const char *type, const char *identifier);

/* A new message with no fields and no body, to be freed. */
imip_message *imip_message_new(void);

/* Sets a field, such as a request's "requester", "server", "timeout" or "idempotent". A value of NULL removes it. Text
 * that cannot stand in a header fails the request with IMIP_MALFORMED. */
void imip_set_field(imip_message *message, const char *key, const char *value);

/* Sets the body to a copy of these bytes. */
void imip_set_body(imip_message *message, const void *body, size_t length);

/* Lets caches keep a response this long, or until it is cleaned. The fields "stale_while_revalidate" and
 * "stale_if_error" say for how many seconds longer they may serve it, with the field "stale" set to "yes". */
void imip_cache_for(imip_message *response, double seconds);

/* The same for an error with a code from 100 up. Without this call, an error is never cached. */
void imip_cache_error_for(imip_message *error, double seconds);

/* Adds a tag, which may be any string. A clean of any of a response's tags drops it. */
void imip_add_tag(imip_message *message, const char *tag);

/* Stores any bytes as one word for an identifier or a key, and returns word. Different bytes give different words. */
#define IMIP_WORD_SIZE 201
char *imip_word(const void *bytes, size_t length, char word[IMIP_WORD_SIZE]);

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

/* The same for the answers to this very request or lookup, and for the responses that have any of these tags. */
int imip_clean_request(imip_client *client, const imip_message *request);
int imip_clean_tags(imip_client *client, const char *const *tags, size_t count);

/* How many copies this thread's last clean dropped. -1 if it failed, or if the daemons are too old to say. */
long imip_last_dropped(void);

/* A clean that is due once a change is committed. */
typedef struct imip_announcement imip_announcement;

/* Call this before committing a change, and imip_finish_clean() after it. If this process dies in between, the cluster
 * runs the clean within 5 s, and once more after these seconds (0 is 30). what is a request, a lookup, or a message
 * with nothing but tags. After a failure, commit anyway and pass what to imip_clean_request(). */
int imip_announce_clean(imip_client *client, const imip_message *what, double seconds,
                        imip_announcement **announcement);

/* Runs the clean, frees the announcement, and returns like imip_clean(). */
int imip_finish_clean(imip_announcement *announcement);

/* The turn to compute an entry. It lasts 30 s at most, and each of the three calls that end it also frees it. */
typedef struct imip_turn imip_turn;

/* A new question for imip_get_or_fill(), to be freed. The key is one or more words, without the deployment. The fields
 * "timeout", "wait", "coalesce" and "replaces" work as in the protocol, and any other is part of the key. */
imip_message *imip_lookup_new(const char *type, const char *key);

/* With IMIP_OK, it stores either a response, to be freed, or the turn, and NULL in the other. Read the data only once
 * you have the turn. A code from 100 up is a cached error. IMIP_BUSY means that another asker has the turn and "wait"
 * is "no". After any other failure, compute the value without the cache: this call never waits for an absent mux. */
int imip_get_or_fill(imip_client *client, const imip_message *lookup, imip_message **response, imip_turn **turn);

/* Ends the turn with a response, which is stored if it has an expiry and no clean has overtaken it. */
int imip_fill(imip_turn *turn, const imip_message *response);

/* Ends the turn with an error, whose cause is the field "message". If an expired copy may stand in for the error, that
 * is stored in *stale, to be freed; otherwise NULL is. stale may be NULL. */
int imip_fill_error(imip_turn *turn, int code, const imip_message *error, imip_message **stale);

/* Ends the turn, so that another asker gets it. NULL is ignored. */
void imip_give_up(imip_turn *turn);

/* Fills in the response and returns IMIP_OK. Or it returns an error code, with the cause in the response's field
 * "message", or IMIP_BUSY to have another mid take the request. Both messages are gone when it returns. */
typedef int imip_handler(void *context, const imip_message *request, imip_message *response);

/* Answers requests of these types, separated by spaces, until imip_drain(). NULL is "object user ACL". The handler
 * runs on up to capacity threads at once. */
int imip_serve(imip_client *client, const char *types, unsigned int capacity, imip_handler *handler, void *context);

/* Stops taking requests and waits this long for those in progress. Then imip_serve() returns, and other calls fail with
 * IMIP_CLOSED. Call it from another thread, not from a handler or a signal handler. */
void imip_drain(imip_client *client, double seconds);

#ifdef __cplusplus
}
#endif

#endif
