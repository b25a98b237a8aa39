package messages

// Owner returns the actor that the node belongs to.
func (id NodeID) Owner() Actor {
	switch {
	case id.InFiles():
		return Files
	case id.InPromises():
		return Promises
	}
	return Projection
}

// Owner returns the actor that a request from outside goes to.
func Owner(request Request) Actor {
	var node NodeID
	switch m := request.(type) {
	case HandleRequest:
		node = NodeID(m.Target())
	case interface{ directory() NodeID }:
		node = m.directory()
	case *Getattr:
		node = m.Node
	case *Lock:
		node = m.Node
	case *Open:
		node = m.Node
	case *Access:
		node = m.Node
	case *Readlink:
		node = m.Node
	case *Getxattr:
		node = m.Node
	case *Listxattr:
		node = m.Node
	case *Setxattr:
		node = m.Node
	case *Setattr:
		node = m.Node
	case *Truncate:
		node = m.Node
	case *Rename:
		node = m.From.Parent
	case *ChangeFile, *Sync:
		return Files
	}
	if owner := node.Owner(); owner != Projection {
		return owner
	}
	// A release is on the cleanup lane, and passes the projection first.
	if _, onHandle := request.(HandleRequest); onHandle && request.Lane() == Regular {
		return Handles
	}
	return Projection
}

func (n Name) directory() NodeID { return n.Parent }
