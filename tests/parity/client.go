package main

// The socket, as docs/protocol.md describes it. The replies asked for here are too small to come in chunks.

import (
	"encoding/binary"
	"io"
	"net"
	"time"
)

const maxFrame = 8 << 20

type client struct {
	connection net.Conn
	lastID     float64
}

func connect(socket, token string) *client {
	c := &client{connection: must(net.Dial("unix", socket))}
	c.call(object{"op": "hello", "protocol": 1.0, "token": token})
	return c
}

// call returns the result, and fails with the daemon's own code and message.
func (c *client) call(request object) any {
	c.lastID++
	request["id"] = c.lastID
	payload := canon(request)
	require(c.connection.SetDeadline(time.Now().Add(time.Minute)) == nil, "the connection is closed")
	must(c.connection.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(payload))), payload...)))

	length := binary.BigEndian.Uint32(c.read(4))
	require(length <= maxFrame, "the reply is larger than a frame")
	reply := parseObject(c.read(length))
	if reply["ok"] != true {
		require(false, "%s: %s", reply.child("error").text("code"), reply.child("error").text("message"))
	}
	require(reply["id"] == c.lastID, "the reply answers another request")
	return reply["result"]
}

func (c *client) read(length uint32) []byte {
	data := make([]byte, length)
	must(io.ReadFull(c.connection, data))
	return data
}
