// Package messages is the only interface between the actors: the closed set
// of messages, the request slot with its deadline and reply-once token, and the
// table that turns errors into errnos.
//
// A message is not changed after it is sent.
package messages
