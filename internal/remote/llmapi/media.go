package llmapi

import "strings"

const (
	// imageTokens is the allowance for an image, which servers scale down.
	imageTokens = 5000
	// gpt-4o-mini counts an image many times over, to charge gpt-4o's price for it.
	miniImageTokens = 50000
	// maxPartDepth reaches an image in a document in a tool's result in a message.
	maxPartDepth = 4
)

// parts finds the media in messages and their content. It looks only where the
// APIs take media, since the same JSON in a tool's arguments is text.
func (r *request) parts(list []byte, depth int) {
	if depth > maxPartDepth {
		return
	}
	for part := range r.objects(list) {
		switch part.name("type") {
		case "image_url", "input_image", "computer_screenshot":
			r.image(part.get("image_url"))
		case "image":
			r.image(part.get("source"))
		case "input_audio":
			r.file(part.get("input_audio"))
		case "file":
			r.file(r.object(part.get("file")).get("file_data"))
		case "input_file":
			r.file(part.get("file_data"))
		case "document":
			if source := r.object(part.get("source")); source.name("type") == "content" {
				r.parts(source.get("content"), depth+1)
			} else if source.name("type") != "text" {
				r.file(source.get("data"))
			}
		case "container_upload", "video_url", "audio_url", "document_url":
			r.Unseen = true
		default:
			// An item with little but an id stands for one that the server has stored.
			stored := r.Route == Responses && depth == 0 && part.has("id") && !part.has("content", "output", "arguments", "encrypted_content")
			if stored || part.has("audio") {
				r.Unseen = true
			}
			r.parts(part.get("content"), depth+1)
			r.parts(part.get("output"), depth+1)
		}
	}
}

func (r *request) geminiParts(contents []byte) {
	for content := range r.objects(contents) {
		for part := range r.objects(content.get("parts")) {
			inline := r.object(part.get("inlineData"))
			switch {
			case part.has("fileData"):
				r.Unseen = true
			case strings.HasPrefix(inline.name("mimeType"), "image/"):
				r.image(inline.get("data"))
			case inline.has("data"):
				r.file(inline.get("data"))
			}
		}
	}
}

func (r *request) image(data []byte) {
	r.Text -= uint64(len(data))
	if strings.Contains(r.Model, "4o-mini") {
		r.Media += miniImageTokens
	} else {
		r.Media += imageTokens
	}
}

// file allows for sound, video or a document. With no data, the server has it.
func (r *request) file(data []byte) {
	if data == nil {
		r.Unseen = true
		return
	}
	r.Text -= uint64(len(data))
	r.Media += max(uint64(len(data)), imageTokens)
}
