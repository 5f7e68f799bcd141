// Usage: proxy LISTEN TARGET
// A TCP proxy as Go programs usually write one: between two sockets, io.Copy tries splice first.
package main

import (
	"fmt"
	"io"
	"log"
	"net"
	"os"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func pass(to, from net.Conn) {
	if _, err := io.Copy(to, from); err != nil {
		log.Print(err)
	}
	to.(*net.TCPConn).CloseWrite()
}

func main() {
	listener := must(net.Listen("tcp", os.Args[1]))
	fmt.Println("ready")
	for {
		client := must(listener.Accept())
		server := must(net.Dial("tcp", os.Args[2]))
		go pass(server, client)
		go pass(client, server)
	}
}
