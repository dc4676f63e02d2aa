package config

import (
	"errors"

	"go.yaml.in/yaml/v3"
)

// asTyped is a viper.Codec that keeps every YAML scalar as text. Otherwise the name 007 would
// become 7, and the folder 2026-12-20 a time.
type asTyped struct{}

func (asTyped) Encode(map[string]any) ([]byte, error) { return nil, errors.ErrUnsupported }

func (asTyped) Decode(b []byte, into map[string]any) error {
	var document yaml.Node
	if err := yaml.Unmarshal(b, &document); err != nil || document.IsZero() {
		return err
	}
	markText(&document)
	return document.Decode(&into)
}

func markText(n *yaml.Node) {
	if n.Kind == yaml.ScalarNode && n.Tag != "!!null" && n.Tag != "!!merge" {
		n.Tag = "!!str"
	}
	for _, child := range n.Content {
		markText(child)
	}
}
