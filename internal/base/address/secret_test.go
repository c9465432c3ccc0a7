package address

import "testing"

func TestAURLIsShownWithoutItsSecrets(t *testing.T) {
	for text, want := range map[string]string{
		"http://127.0.0.1:26601":                         "http://127.0.0.1:26601",
		"https://a-very-long-name-of-a-host.test/rpc/1":  "https://a-very-long-name-of-a-host.test/rpc/1",
		"https://me:hunter2@node.test/rpc":               "https://xxxxx@node.test/rpc",
		"https://hunter2@node.test":                      "https://xxxxx@node.test",
		"https://me:hun/t#e@r?2@node.test":               "https://xxxxx@node.test",
		"me:hunter2@node.test:443":                       "xxxxx@node.test:443",
		"https://node.test/?apikey=hunter2&hunter2":      "https://node.test/?apikey=xxxxx&xxxxx",
		"https://node.test/v3/0123456789abcdef01234567/": "https://node.test/v3/xxxxx/",
	} {
		if got := Shown(text); got != want {
			t.Errorf("%s is shown as %s, want %s", text, got, want)
		}
	}
	got := Scrub(`"http://me:hunter2@a.test/x@y" and tcp://ID@b.test, HTTPS://p@ss@c.test`)
	if want := `"http://xxxxx@a.test/x@y" and tcp://ID@b.test, HTTPS://xxxxx@c.test`; got != want {
		t.Errorf("got %s", got)
	}
}
