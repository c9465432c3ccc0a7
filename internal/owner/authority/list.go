package authority

import (
	"context"
	"encoding/json"
	"time"

	"github.com/fairbind/fairbind/internal/owner/issuer"
	"github.com/fairbind/fairbind/internal/remote/authorityapi"
)

// list tells an agent its own permissions, as many as fit an answer. To a stranger
// it looks like a policy that allows nothing.
func (a *Authority) list(ctx context.Context, r *authorityapi.Request, p *issuer.Policy) (answer authorityapi.Answer, err error) {
	due, room := time.Now().Add(denyAfter), authorityapi.MaxListBytes
	for g := range p.Allowed(ctx, r.Agent) {
		permission := authorityapi.Permission{Resource: g.Resource, Action: g.Action, Budget: !g.OneShot(), HoldMs: g.HoldMs, Per: g.Per}
		if len(g.Within) > 0 {
			permission.Within = g.Within[0].Resource
		}
		text, err := json.Marshal(permission)
		if err != nil {
			return answer, err
		}
		if room -= len(text) + len(","); room < 0 {
			answer.More = true
			break
		}
		answer.Permissions = append(answer.Permissions, permission)
	}
	time.Sleep(time.Until(due))
	return answer, ctx.Err()
}
